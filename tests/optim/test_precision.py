"""A solve runs in full precision, and leaves torch's settings as it found them."""

import itertools
import threading

import pytest
import torch

from physnet.networks.autograd import solving

read = torch._C._get_fp32_precision_getter
write = torch._C._set_fp32_precision_setter
CPU = torch.device("cpu")
ROOT, BACKEND, PRODUCTS, CONVOLUTIONS = (
    ("generic", "all"),
    *(("mkldnn", op) for op in ("all", "matmul", "conv")),
)
SETTINGS = ROOT, BACKEND, PRODUCTS, CONVOLUTIONS


@pytest.fixture(autouse=True)
def _defaults():
    yield
    for setting in SETTINGS:
        write(*setting, "none")


def behaviour():
    """What every setting reads now, and after each later choice for its parents."""
    found = [[read(*setting) for setting in SETTINGS]]
    for parent, value in itertools.product([ROOT, BACKEND], ["bf16", "ieee", "none"]):
        write(*parent, value)
        found.append([read(*setting) for setting in SETTINGS])
    return found


def test_any_settings_are_overridden_and_then_act_as_if_nothing_had_happened():
    for values in itertools.product(["none", "ieee", "tf32", "bf16"], repeat=len(SETTINGS)):
        found = []
        for solves in (False, True):
            for setting, value in zip(SETTINGS, values):
                write(*setting, value)
            if solves:
                with solving(CPU):
                    assert {read(*PRODUCTS), read(*CONVOLUTIONS)} <= {"none", "ieee"}
            found.append(behaviour())
        assert found[0] == found[1], values


@pytest.mark.parametrize(("device", "setting"), [("cpu", PRODUCTS), ("cuda", ("cuda", "conv"))])
def test_the_last_thread_to_leave_puts_the_settings_back(device, setting):
    write(*PRODUCTS, "tf32")
    entered = threading.Event()
    dismissed = threading.Event()

    def solve():
        with solving(torch.device(device)):  # Only settings are touched, so this needs no GPU.
            entered.set()
            dismissed.wait(60)

    thread = threading.Thread(target=solve)
    with solving(torch.device(device)):
        thread.start()
        assert entered.wait(60)
    meanwhile = read(*setting)
    dismissed.set()
    thread.join()
    assert (meanwhile, read(*setting)) == ("ieee", "tf32")


def test_an_error_or_a_choice_made_during_a_solve_is_survived():
    write(*PRODUCTS, "bf16")
    with pytest.raises(KeyError), solving(CPU):
        write(*ROOT, "tf32")
        raise KeyError
    assert [read(*setting) for setting in SETTINGS] == ["tf32", "tf32", "bf16", "tf32"]
