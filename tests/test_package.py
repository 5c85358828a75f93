"""The examples, the manual's code, and the package as a whole."""

import os
import re
import runpy
import shutil
import socket
import subprocess
import sys

import pytest

import physnet
from tests.helpers import ROOT

GOALS = {
    "flow_allostery": 1e-10,
    "flow_as_energy": 1e-20,
    "angle_springs": 1e-5,
    "xor_diodes": 1e-6,
    "iris_by_forces": 0.05,
    "own_rule": 1e-15,
    "hybrid_model": 0.12,
    "distributed": 1e-8,
    "band_pass": 5e-3,
    "vibration_filter": 1e-6,
}
EXAMPLE = re.compile(r"```python\n(.*?)```(?:\s*```text\n(.*?)```)?", re.S)
WIDEST_EXAMPLE = 88  # Characters. A wider line would not fit the site's column.
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if "```python" in page.read_text()
]


@pytest.mark.parametrize(
    "example", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem
)
def test_examples_learn(example, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    if example.stem == "distributed":
        with socket.create_server(("127.0.0.1", 0)) as free:
            port = free.getsockname()[1]
        monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
        master = f"--master-addr 127.0.0.1 --master-port {port}"
        launch = f"-m torch.distributed.run --nproc-per-node 2 {master}"
        subprocess.run([sys.executable, *launch.split(), example], check=True, timeout=200)
    else:
        runpy.run_path(str(example))
    assert float(re.search(r"error: (\S+)", capfd.readouterr().out)[1]) < GOALS[example.stem]


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_the_manuals_code_prints_what_it_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for code, shown in EXAMPLE.findall(page.read_text()):
        assert max(map(len, code.splitlines())) <= WIDEST_EXAMPLE
        exec(compile(code, page.name, "exec"), namespace)
        assert capsys.readouterr().out == shown
    assert "physnet" in namespace


def test_the_notebook_runs(tmp_path, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    notebook = nbformat.read(ROOT / "examples/tutorial.ipynb", 4)
    nbclient.execute(notebook, tmp_path, timeout=300)
    shown = [
        kind
        for cell in notebook.cells
        for output in cell.get("outputs", ())
        for kind in output.get("data", ())
    ]
    assert (shown.count("text/html"), shown.count("image/png")) == (2, 1)


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs/reference.md").read_text()
    modules = [
        physnet,
        physnet.graphs,
        physnet.rules,
        physnet.analysis,
        physnet.datasets,
        physnet.plot,
        physnet.estimators,
        physnet.elements,
        physnet.terminals,
    ]
    assert [
        name
        for module in modules
        for name in module.__all__
        if not re.search(rf"\b{name}\b", reference)
    ] == []


def test_import_is_light_and_needs_no_writable_cache(tmp_path):
    """A file in the place of each cache folder makes it unwritable, even for root."""
    shutil.copytree(
        ROOT / "physnet", tmp_path / "physnet", ignore=shutil.ignore_patterns("__pycache__")
    )
    for module in tmp_path.rglob("__init__.py"):
        (module.parent / "__pycache__").touch()
    blocked = str(tmp_path / "physnet" / "py.typed")
    code = """
import sys, physnet
print(physnet.__file__, physnet.graphs.jammed(32).num_edges > 60)
heavy = ("matplotlib", "sklearn", "torchvision", "tensorboard")
print([name for name in heavy if name in sys.modules])
"""
    environment = {**os.environ, "HOME": blocked, "XDG_CACHE_HOME": blocked, "NUMBA_CACHE_DIR": ""}
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert (done.stdout, done.stderr) == (f"{tmp_path}/physnet/__init__.py True\n[]\n", "")
