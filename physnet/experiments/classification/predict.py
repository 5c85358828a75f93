"""A finished run, applied to a user's own pictures."""

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from PIL import Image

from physnet.errors import FileError
from physnet.experiments.classification.pictures import prepared
from physnet.experiments.classification.run import CHECKPOINT, class_names
from physnet.io.saving import load


def classify_pictures(
    run: Path, pictures: Sequence[Path], device: torch.device
) -> list[tuple[str, str]]:
    """For each picture, the class with the highest output, and the next."""
    run = _folder_of(run)
    dataset, digits, model = _task_of(run)
    net = load(run / "network.pt", device=device)
    x = np.stack([prepared(picture, dataset).ravel() for picture in pictures]).astype(float)
    if model == "flow":
        try:
            with np.load(run / "features.npz") as features:
                x = (x - features["mean"]) @ features["projection"]
        except Exception as error:
            raise FileError(
                f"Cannot read {run / 'features.npz'} ({error}). Restore it from a copy."
            ) from None
    names = class_names(dataset, digits)
    best_two = net(x).detach().topk(2).indices.tolist()
    return [(names[first], names[second]) for first, second in best_two]


def is_classifier(run: Path) -> bool:
    try:
        _task_of(_folder_of(run))
    except FileError:
        return (_folder_of(run) / CHECKPOINT).is_file()
    return True


def is_picture(path: Path) -> bool:
    return path.suffix.lower() in Image.registered_extensions()


def _folder_of(run: Path) -> Path:
    run = run.parent if run.is_file() else run
    return run / "digits" if (run / "digits").is_dir() else run  # The demo's.


def _task_of(run: Path) -> tuple[str, Sequence[int], str]:
    """The data set, its classes, and the model."""
    if (run / CHECKPOINT).is_file() and not (run / "summary.json").is_file():
        raise FileError(
            f"The run in {run} has not finished. First run: physnet mnist --resume {run}"
        )
    try:
        settings = json.loads((run / "summary.json").read_bytes())["settings"]
        if settings.get("task") == "digits":
            return "digits", range(10), "circuit"
        return settings["dataset"], settings["digits"], settings["model"]
    except (OSError, ValueError, KeyError, TypeError):
        raise FileError(
            f"{run} holds no trained classifier. Give the folder of physnet mnist, "
            f"demo or circuit digits."
        ) from None
