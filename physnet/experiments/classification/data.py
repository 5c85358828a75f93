"""From images to a network's inputs."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from physnet.datasets import Images
from physnet.errors import InputError
from physnet.experiments.classification.settings import Settings


class Split(NamedTuple):
    x: Tensor
    labels: Tensor  # Positions in `Settings.digits`.


@dataclasses.dataclass
class Data:
    """A network's input is `(pixels / full scale - mean) @ projection`, or the scaled pixels if these are empty."""

    train: Split
    validation: Split
    test: Split
    transform: dict[str, Any]


def scikit_digits() -> Images:
    """scikit-learn's bundled 8 by 8 digits, with every fourth image kept for the test."""
    from sklearn.datasets import load_digits

    bunch = load_digits()
    images = torch.from_numpy(bunch.images * 255 / 16)
    labels = torch.from_numpy(bunch.target).long()
    test = torch.arange(len(labels), device="cpu") % 4 == 0
    return Images(images[~test], labels[~test], images[test], labels[test])


def prepare(
    images: Images,
    settings: Settings,
    device: torch.device,
    transform: dict[str, Any] | None = None,
) -> Data:
    """Split by seed. Validation images come from the training set, and PCA sees training images alone.

    `transform` stands in for that PCA.
    """
    rng, digits = np.random.default_rng(settings.seed), torch.tensor(settings.digits, device="cpu")
    pools = [
        rng.permutation(np.flatnonzero(images.train_labels == digit)) for digit in settings.digits
    ]
    train, validation = [], []
    for digit, pool in zip(settings.digits, pools):
        if len(pool) < max(1, settings.train_size) or not (images.test_labels == digit).any():
            raise InputError(
                f"The data has {len(pool)} training images of {digit}, or no test image. Lower --train-size."
            )
        spare = len(pool) - settings.train_size if settings.train_size else len(pool) // 5
        held_out = min(settings.validation // len(pools), spare)
        validation.append(pool[len(pool) - held_out :])
        train.append(pool[: settings.train_size or len(pool) - held_out])

    def split(pictures: Tensor, labels: Tensor, chosen: Any) -> Split:
        return Split(
            pictures[chosen].flatten(1).float().div_(255),
            (labels[chosen, None] == digits).int().argmax(1),
        )

    splits = [
        split(images.train_images, images.train_labels, np.concatenate(part))
        for part in (train, validation)
    ]
    splits.append(
        split(images.test_images, images.test_labels, torch.isin(images.test_labels, digits))
    )
    transform = transform or (
        principal_components(splits[0].x, settings) if settings.model == "flow" else {}
    )
    if transform:
        mean, projection = (torch.from_numpy(transform[name]) for name in ("mean", "projection"))
        splits = [Split((x.double() - mean) @ projection, labels) for x, labels in splits]
    train_split, validation_split, test_split = (
        Split(x.to(device), labels.to(device)) for x, labels in splits
    )
    return Data(train_split, validation_split, test_split, transform)


def principal_components(x: Tensor, settings: Settings) -> dict[str, Any]:
    from sklearn.decomposition import PCA

    if settings.components > min(x.shape):
        raise InputError(
            f"--components is {settings.components}, but these images have at most {min(x.shape)}."
        )
    pca = PCA(settings.components, svd_solver="full" if len(x) < 2000 else "covariance_eigh").fit(
        x.double().numpy()
    )
    projection = settings.gain * pca.components_.T
    if (
        len(settings.digits) > 2
    ):  # A target is an average of sources, so it can only weigh down what it gets mirrored.
        projection = np.c_[projection, -projection]
    return {"mean": pca.mean_, "projection": np.ascontiguousarray(projection)}


def jitter(x: Tensor, rng: np.random.Generator) -> Tensor:
    """Turn, stretch, shear and shift each square image a little."""
    side = round(x.shape[1] ** 0.5)
    warp = np.eye(2, 3) + rng.uniform(-1, 1, (len(x), 2, 3)) * [
        [0.12, 0.2, 0.12],
        [0.2, 0.12, 0.12],
    ]
    pictures = x.view(-1, 1, side, side)
    grid = functional.affine_grid(
        torch.from_numpy(warp).to(x), list(pictures.shape), align_corners=False
    )
    return functional.grid_sample(pictures, grid, align_corners=False).flatten(1)


def mirror_and_shift(x: Tensor, rng: np.random.Generator) -> Tensor:
    """For clothes, which are photographed upright and centred: flip half of the images, and move each by a pixel."""
    side = round(x.shape[1] ** 0.5)
    pictures = functional.pad(x.view(-1, side, side), (1, 1, 1, 1))
    rows, columns = np.arange(side) + rng.integers(3, size=(2, len(x), 1))
    columns = np.where(rng.random((len(x), 1)) < 0.5, columns, columns[:, ::-1])
    return pictures[np.arange(len(x))[:, None, None], rows[:, :, None], columns[:, None]].flatten(1)
