import contextlib
import os
import signal
import subprocess
import sys
import threading

import pytest

import physnet
from physnet import PhysnetError
from tests.helpers import close, flat, make, run

LOOPS = {
    "optimizer": lambda net, x, y, steps: run(
        physnet.CoupledLearningOptimizer(net, 1e-4), x, y, steps
    ),
    "autograd": lambda net, x, y, steps: [net(x).sum().backward() for _ in range(steps)],
    "train": lambda net, x, y, steps: physnet.train(net, x, y, steps=steps, lr=1e-4),
    "ensemble": lambda net, x, y, steps: physnet.train_ensemble(
        [net], [x], [y], steps=steps, lr=1e-4, n_jobs=1
    ),
}
PATIENCE = 20.0  # Seconds for Ctrl-C to arrive. It takes milliseconds.


class LostInterruptError(BaseException):
    pass


@contextlib.contextmanager
def ctrl_c_after(delay):
    """Press Ctrl-C during the block, and end the block with an error if that has no effect.

    Python drops an exception that is raised in a finaliser, whoever's it is, and tells
    `sys.unraisablehook`. Only then is the key pressed again.
    """
    timers = []

    def send(number, seconds):
        timers.append(threading.Timer(seconds, os.kill, (os.getpid(), number)))
        timers[-1].start()

    def dropped(event):
        if event.exc_type is KeyboardInterrupt:
            send(signal.SIGINT, delay)
        else:
            hook(event)

    def give_up(*_):
        raise LostInterruptError(f"Ctrl-C had no effect within {PATIENCE} s.")

    hook = sys.unraisablehook
    sys.unraisablehook = dropped
    handler = signal.signal(signal.SIGUSR1, give_up)
    try:
        send(signal.SIGUSR1, PATIENCE)
        send(signal.SIGINT, delay)
        yield
    finally:
        for timer in timers:
            timer.cancel()
        signal.signal(signal.SIGUSR1, handler)
        sys.unraisablehook = hook


@pytest.mark.parametrize("loop", LOOPS)
def test_ctrl_c_arrives_as_itself(kind, loop):
    net, x, y = make(kind)
    LOOPS[loop](net, x, y, 2)
    for trial in range(4):
        with pytest.raises(KeyboardInterrupt), ctrl_c_after(0.02 + 0.007 * trial):
            LOOPS[loop](net, x, y, 10**7)
        assert net(x).isfinite().all()


@pytest.mark.parametrize("solver", ["auto", "dense"])
@pytest.mark.parametrize("error", [KeyboardInterrupt, PhysnetError])
def test_an_error_carries_the_history_so_far(solver, error):
    (net, x, y), (twin, _, _) = make("flow", solver=solver), make("flow")

    def spoil(history):
        if error is KeyboardInterrupt:
            raise error
        net.conductance.data[0] = -1

    with pytest.raises(error) as raised:
        physnet.train(net, x, y, steps=9, lr=0.1, callback=spoil, every=3)
    close(raised.value.history.loss, physnet.train(twin, x, y, steps=3, lr=0.1).loss)
    close(flat(net)[1:], flat(twin)[1:])


def test_sigterm_ends_a_process_that_is_inside_metis():
    pytest.importorskip("pymetis")
    code = """
import os, subprocess, numpy as np, scipy.sparse as sp, pymetis
from physnet.solvers.linear import ordering
grid = sp.kronsum(*[sp.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(900, 900))] * 2).tocsr()
subprocess.Popen(f"sleep 0.4; kill -TERM {os.getpid()}", shell=True)
ordering._nested_dissection(pymetis, grid)
"""
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True).returncode
        == -signal.SIGTERM
    )
