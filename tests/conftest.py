import os
import signal
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from tests.helpers import KINDS, write_idx

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")
torch.set_num_threads(1)  # The tests run side by side.


@pytest.fixture(params=KINDS)
def kind(request):
    return request.param


@pytest.fixture(scope="session")
def shared_data():
    if not Path(os.environ.get("PHYSNET_DATA") or "absent").is_dir():
        pytest.skip("set PHYSNET_DATA to a folder with MNIST/raw and networks")
    return Path(os.environ["PHYSNET_DATA"]).resolve()


@pytest.fixture
def small_mnist(tmp_path):
    return write_idx(tmp_path / "data")


@pytest.fixture(scope="session", autouse=True)
def _interruptible():
    """A shell's background job ignores Ctrl-C, and the tests of interrupts would wait for ever."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
