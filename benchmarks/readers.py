"""`load_graph` against `numpy.loadtxt`, in time and memory; and how soon a file over a limit is
refused.
"""

import gzip
import tempfile
import warnings
from pathlib import Path

import numpy as np

import physnet
from benchmarks.timing import in_new_process, in_turns, report, row

MEMORY = """
import physnet, psutil, warnings
warnings.simplefilter("ignore")
open("/proc/self/clear_refs", "w").write("5")
before = psutil.Process().memory_info().rss / 1e9
physnet.load_graph({!r})
print(peak() - before)
"""
REFUSAL = """
import physnet, psutil, resource, time
room = psutil.Process().memory_info().vms + 200_000_000
resource.setrlimit(resource.RLIMIT_AS, (room, room))
start = time.perf_counter()
try:
    physnet.load_graph({!r})
except physnet.errors.FileError as error:
    assert "limit" in str(error)
    print(time.perf_counter() - start)
"""


def write(path: Path, edges: int, line: str, first: int = 0) -> None:
    rng = np.random.default_rng(0)
    with path.open("w") as file:
        for _ in range(edges // 100_000):
            ends, weights = first + rng.integers(edges // 3, size=(2, 100_000)), rng.random(100_000)
            file.writelines(map(line.format, *ends.tolist(), weights.tolist()))


def compare(path: Path, what: str, rounds: int = 5, **options: object) -> None:
    works = {
        "ours": (lambda: physnet.load_graph(path), 1),
        "numpy": (lambda: np.loadtxt(path, **options), 1),
    }
    times = in_turns(works, rounds)
    report(f"`load_graph` / `numpy.loadtxt`, {what}", times["ours"], times["numpy"])
    (gained,), size = in_new_process(MEMORY.format(str(path))), path.stat().st_size
    row(
        f"Peak memory / the file's size, {what}",
        f"{gained * 1e9 / size:.1f}",
        f"{size / 1e6:.0f} MB",
    )


def extras(folder: Path, edges: int = 10**6) -> None:
    """A table of nodes, and cells that are not numbers, against the same edges without."""
    rng = np.random.default_rng(0)
    plain, gaps, truths, nodes = (folder / name for name in ("plain", "gaps", "truths", "nodes"))
    write(plain, edges, "{},{},{:.6g}\n", first=1)
    lines = plain.read_text().splitlines()
    bare = [line.rpartition(",")[0] for line in lines]
    truths.write_text("\n".join(["i,j,trainable", *(ends + ",True" for ends in bare)]))
    for at in rng.choice(edges - 1, 1000):
        lines[at] = bare[at] + ","
    gaps.write_text("\n".join(["i,j,weight", *lines]))
    ids = rng.permutation(edges // 3) + 1
    rows = map("{},{:.6g},{:.6g},{:.6g}".format, ids, *rng.random((3, len(ids))))
    nodes.write_text("\n".join(["id,x,y,z", *rows]))
    works = {
        "": (lambda: physnet.load_graph(plain), 1),
        "a table of nodes": (lambda: physnet.load_graph(plain, nodes=nodes), 1),
        "a thousand empty cells": (lambda: physnet.load_graph(gaps), 1),
        "a column of True": (lambda: physnet.load_graph(truths), 1),
    }
    times = in_turns(works, 5)
    for what in filter(None, works):
        report(f"A million edges with {what} / without", times[what], times[""])
    plain.write_text("1 2\n2 19999999\n")
    (gained,) = in_new_process(MEMORY.format(str(plain)))
    row("Peak memory for two edges that reach the node 19,999,999", f"{1e3 * gained:.0f} MB")


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        extras(Path(folder))
        path = Path(folder, "edges")
        write(path, 10**6, "{},{},{:.6g}\n")
        compare(path, "a million weighted edges", delimiter=",")
        write(path, 10**6, "{} {}\n", first=1)
        compare(path, "a million bare edges, from node 1")
        write(path, 10**6, "n{},n{},{:.6g}\n")
        compare(path, "a million edges between names", delimiter=",", dtype="U8,U8,f8")
        write(path, 10**7, "{},{},{:.6g}\n")
        compare(path, "ten million weighted edges", 1, delimiter=",")
        for what, contents in [
            ("25 million lines", b"0 1\n" * 25_000_000),
            ("gzip that unpacks to 1.1 GB", gzip.compress(bytes(11 * 10**8), 1)),
            ("the same in 110 parts, which hides its size", gzip.compress(bytes(10**7)) * 110),
        ]:
            path.write_bytes(contents)
            row(
                f"Refusing {what}, with 200 MB to spare",
                f"{in_new_process(REFUSAL.format(str(path)))[0]:.2f} s",
            )
