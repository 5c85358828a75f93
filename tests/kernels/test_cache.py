"""Each test runs a copy of the kernel machinery, with two small kernels, in new processes."""

import os
import re
import shutil
import subprocess
import sys

import pytest

from physnet.kernels.target import LEVELS, level_of, machine
from tests.helpers import ROOT

HEAD = "from physnet.kernels.jit import kernel\n"
RUN = "from physnet.outer import outer; print(outer(1), sum(outer.stats.cache_hits.values()))"


@pytest.fixture
def package(tmp_path):
    shutil.copytree(
        ROOT / "physnet/kernels",
        tmp_path / "physnet/kernels",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    shutil.copy(ROOT / "physnet/_version.py", tmp_path / "physnet")
    (tmp_path / "physnet/__init__.py").touch()
    (tmp_path / "physnet/inner.py").write_text(HEAD + "@kernel\ndef inner(x): return x + 1\n")
    (tmp_path / "physnet/outer.py").write_text(
        HEAD + "from physnet.inner import inner\n@kernel\ndef outer(x): return inner(x)\n"
    )
    return tmp_path


def printed(folder, processes=1):
    environment = {
        **os.environ,
        "NUMBA_CACHE_DIR": str(folder / "cache"),
        "PYTHONDONTWRITEBYTECODE": "1",
    }
    options = {"cwd": folder, "env": environment, "stdout": subprocess.PIPE, "text": True}
    running = [subprocess.Popen([sys.executable, "-c", RUN], **options) for _ in range(processes)]
    return [process.communicate()[0].strip() for process in running]


def test_a_change_to_a_callee_in_another_file_is_seen(package):
    assert printed(package) + printed(package) == ["2 0", "2 1"]
    (package / "physnet/inner.py").write_text(HEAD + "@kernel\ndef inner(x): return x + 2\n")
    assert printed(package) == ["3 0"]


def test_a_shared_damaged_or_unwritable_cache_does_no_harm(package):
    assert [line[0] for line in printed(package, 2)] == ["2", "2"]
    first, second = (package / "cache").rglob("*.nbc")
    whole = second.read_bytes()
    first.write_bytes(b"")
    second.write_bytes(whole[:2000] + bytes([whole[2000] ^ 1]) + whole[2001:])
    assert printed(package) + printed(package) == ["2 0", "2 1"]
    for file in (first, second):  # Even root can neither read nor replace these.
        file.unlink()
        (file / "occupied").mkdir(parents=True)
    assert printed(package) == ["2 0"]


def test_kernels_are_compiled_where_numba_is_switched_off_for_other_code(package, monkeypatch):
    (package / "physnet/inner.py").write_text("""
import numba
import numpy as np
from physnet.kernels import jit, jitstruct, lanes

class Total(jitstruct.JitStruct):
    @jitstruct.method
    def square(self) -> float:
        return lanes.dot(self.values, self.values)

total = Total()
total.values = np.array([3.0, 4.0])
total.compile()
assert total.square() == 25
assert numba.njit(jit.kernel) is jit.kernel

@jit.kernel
def inner(x):
    return x + lanes.largest(np.full(2, -4.0))
""")
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    assert printed(package) + printed(package) == ["5.0 0", "5.0 1"]


def test_comments_docstrings_and_layout_do_not_matter(package):
    assert printed(package) == ["2 0"]
    reworded = '# One more.\n@kernel\ndef inner(x):\n    """It adds one."""\n    return x+1\n'
    (package / "physnet/inner.py").write_text(HEAD + reworded)
    assert printed(package) == ["2 1"]


def test_the_code_and_its_cache_can_be_moved(package, tmp_path_factory):
    assert printed(package) == ["2 0"]
    elsewhere = tmp_path_factory.mktemp("elsewhere") / "copy"
    shutil.copytree(package, elsewhere, copy_function=shutil.copy)  # With new times.
    shutil.rmtree(package / "physnet")
    assert printed(elsewhere) == ["2 1"]


@pytest.mark.skipif(machine()[0] not in list(LEVELS)[1:], reason="levels are those of x86-64")
def test_a_cache_serves_other_processors_of_its_level_and_no_lower_one(package, monkeypatch):
    assert printed(package) == ["2 0"]
    monkeypatch.setenv("NUMBA_CPU_NAME", "a-later-model")
    assert printed(package) == ["2 1"]
    monkeypatch.setenv("NUMBA_CPU_FEATURES", "+sse2")
    assert printed(package) == ["2 0"]


def test_a_level_needs_every_feature_of_those_below():
    second, third, fourth = (
        ",".join(f"+{name}" for name in LEVELS[f"x86-64-v{level}"].split()) for level in (2, 3, 4)
    )
    assert level_of(f"{second},{third},{fourth}") == "x86-64-v4"
    assert level_of(f"{second},{third},{fourth}".replace("+avx512vl", "-avx512vl")) == "x86-64-v3"
    assert level_of(f"{third},{fourth}") == "x86-64"


def test_a_long_compilation_is_announced_once_and_a_cached_one_never(package):
    code = """
from physnet.kernels.notice import MINIMISER, compiling
from physnet.outer import outer
with compiling(MINIMISER):
    outer(1)
    outer(1.0)
"""

    def told(cache):
        environment = {**os.environ, "NUMBA_CACHE_DIR": str(cache)}
        command = [sys.executable, "-c", code]
        done = subprocess.run(command, cwd=package, env=environment, capture_output=True, text=True)
        assert (done.returncode, done.stdout) == (0, "")
        return done.stderr.splitlines()

    [line] = told(package / "cache")
    assert re.fullmatch(r"physnet: compiling .*springs.* \d+ s\. This happens once\.", line)
    assert told(package / "cache") == []
    [line] = told(package / "physnet/inner.py/not a folder")
    assert "Set NUMBA_CACHE_DIR" in line
