"""Sorting the flags that a user gave into the options of each part."""

import dataclasses
from pathlib import Path

from physnet.errors import InputError
from physnet.experiments.frame import Keywords

# Each flag for reading a graph, and the argument of `load_graph` that it sets.
READING_FLAGS = {
    "format": "format",
    "node_table": "nodes",
    "node_column": "node_column",
    "columns": "columns",
    "merge": "merge",
    "encoding": "encoding",
    "decimal": "decimal",
    "header": "header",
    "named": "named",
    "first_node": "first_node",
}


def pop_reading_flags(flags: Keywords) -> Keywords:
    """Take the flags that are for `load_graph` out of `flags`, and return its arguments."""
    return {argument: flags.pop(name) for name, argument in READING_FLAGS.items() if name in flags}


def folder_to_resume(resume: Path | bool, out: Path | None) -> Path:
    """The folder that follows `--resume`, or else the one that follows `--out`."""
    if isinstance(resume, Path):
        if out is not None and out.resolve() != resume.resolve():
            raise InputError("A run resumes in its own folder; drop --out.")
        return resume
    if out is None:
        raise InputError("--resume needs the run's folder: write --resume DIR.")
    return out


def pop_fields(flags: Keywords, options: type) -> Keywords:
    """Take the flags that are fields of the dataclass `options` out of `flags`."""
    names = [field.name for field in dataclasses.fields(options)]
    return {name: flags.pop(name) for name in names if name in flags}
