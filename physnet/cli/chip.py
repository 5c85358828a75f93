"""The flags of `physnet mnist --model chip`."""

import argparse

_NUMBERS = {
    "--volts": ("V", "that of a white pixel (default 1)"),
    "--low": ("S", "the least conductance of a device (default 1e-6)"),
    "--high": ("S", "the greatest (default 100e-6)"),
    "--spread": ("SHARE", "the standard deviation of a device about its level (default 0.05)"),
    "--stuck": ("SHARE", "the devices that never change (default 0.01)"),
    "--read-noise": ("V", "of each reading of a voltage (default 1e-3)"),
    "--read-resolution": ("V", "the step to which a reading is rounded (default none)"),
    "--offset": ("V", "the standard deviation of the amplifiers' offsets (default 1e-3)"),
    "--feedback": ("RATIO", "an amplifier's input current over its output current (default 1)"),
    "--rail": ("V", "an amplifier's largest output (default 3)"),
    "--saturation-current": ("A", "of the diodes (default 1e-9)"),
    "--pulse-noise": ("LEVELS", "the standard deviation of a pulse's effect (default 0)"),
    "--asymmetry": ("SHARE", "how much pulses shrink towards a bound, from 0 to 1 (default 0)"),
    "--transfer": ("SHARE", "give each weight a second device, against asymmetry; try 0.02"),
    "--wire-resistance": ("OHMS", "from one device to the next (default 0)"),
}


def add_chip_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("the chip").add_argument
    add("--bits", type=int, help="of a device; 0 for any value in its range (default 6)")
    add("--phase-change", action="store_true", help="take the levels and spread of that memory")
    add("--pulsed", action="store_true", help="keep no digital weights; update by whole pulses")
    add("--tile", type=int, metavar="N", help="rows and columns of a tile (default a whole layer)")
    for flag, (unit, summary) in _NUMBERS.items():
        add(flag, type=float, metavar=unit, help=summary)
