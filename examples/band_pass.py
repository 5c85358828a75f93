"""A ladder of resistors, capacitors and inductors learns to pass 1 kHz, and ngspice confirms it."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np

import physnet

Path("ladder.cir").write_text("""An RLC ladder between a source and a load of 600 ohms
Vin in 0 AC 1
Rsource in a 600
C1 a 0 220n
L1 a 0 100m
R1 a 0 20k
L2 a m 100m
C2 m out 220n
C3 out 0 220n
L3 out 0 100m
Rload out 0 600
.end
""")
hertz = np.geomspace(400, 2500, 15)
# A third-order Butterworth band-pass, 600 Hz wide. The matched load halves the voltage.
detuning = (hertz / 1000 - 1000 / hertz) * 1000 / 600
desired = (0.48 / np.sqrt(1 + detuning**6))[:, None]

learning = ["C*", "L*", "R1"]
net = physnet.load_spice(
    "ladder.cir", ["Vin"], ["out"], frequency=hertz, magnitude=True, learn=learning
)
figure = physnet.plot.response(net, [1.0], label="untrained")
physnet.train(net, [1.0], desired, steps=10_000)
physnet.plot.response(net, [1.0], desired=desired, label="trained", ax=figure.axes[0])
figure.axes[0].set_ylim(1e-3, 1)
figure.savefig("band_pass.png")

gains = net.solve([1.0]).outputs.numpy()
print(f"error: {np.abs(gains - desired).max():.1e} V at worst")
print(f"L2 is {1e3 * net.card_value('L2'):.0f} mH, and C2 {1e9 * net.card_value('C2'):.1f} nF")

Path("trained.cir").write_text(physnet.to_spice(net, [1.0]))
if shutil.which("ngspice"):
    printed = subprocess.run(
        ["ngspice", "-b", "trained.cir"], capture_output=True, text=True
    ).stdout
    parts = np.array(re.findall(r"v\(out\) = (\S+),(\S+)", printed), float)
    difference = np.abs(np.hypot(*parts.T) - gains[:, 0]).max()
    print(f"ngspice differs by {difference:.0e} V")
    assert difference < 1e-9
