"""From images to a network's inputs."""

import dataclasses
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from physnet.datasets import Images
from physnet.errors import InputError
from physnet.experiments.classification.settings import Settings
from physnet.kernels.lanes import Floats


class Split(NamedTuple):
    x: Tensor
    labels: Tensor  # Positions in `Settings.digits`.


@dataclasses.dataclass
class Data:
    """A network's input is `(pixels / full scale - mean) @ projection`, or the scaled pixels if
    these are empty.
    """

    train: Split
    validation: Split
    test: Split
    transform: dict[str, Floats]


def accuracy(predictions: Tensor, labels: Tensor) -> float:
    return (predictions == labels).double().mean().item()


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
    transform: dict[str, Floats] | None = None,
) -> Data:
    """Split by seed. Validation images come from the training set, and PCA sees training images
    alone.

    `transform` stands in for that PCA.
    """
    digits = torch.tensor(settings.digits, device="cpu")

    def select(pictures: Tensor, labels: Tensor, chosen: np.ndarray | Tensor) -> Split:
        x = pictures[chosen].flatten(1).float().div_(255)
        positions = (labels[chosen, None] == digits).int().argmax(1)
        return Split(x, positions)

    train_rows, validation_rows = _choose_images(images, settings)
    train = select(images.train_images, images.train_labels, train_rows)
    validation = select(images.train_images, images.train_labels, validation_rows)
    test = select(images.test_images, images.test_labels, torch.isin(images.test_labels, digits))
    if not transform:
        transform = principal_components(train.x, settings) if settings.model == "flow" else {}

    def as_inputs(split: Split) -> Split:
        x = split.x
        if transform:
            centred = x.double() - torch.from_numpy(transform["mean"])
            x = centred @ torch.from_numpy(transform["projection"])
        return Split(x.to(device), split.labels.to(device))

    return Data(as_inputs(train), as_inputs(validation), as_inputs(test), transform)


def _choose_images(images: Images, settings: Settings) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the training images to train on, and of those to hold out."""
    rng = np.random.default_rng(settings.seed)
    train = []
    validation = []
    for digit in settings.digits:
        pool = rng.permutation(np.flatnonzero(images.train_labels == digit))
        if len(pool) < max(1, settings.train_size) or not (images.test_labels == digit).any():
            raise InputError(
                f"The data has {len(pool)} training images of {digit}, or no test image. "
                f"Lower --train-size."
            )
        spare = len(pool) - settings.train_size if settings.train_size else len(pool) // 5
        held_out = min(settings.validation // len(settings.digits), spare)
        kept = len(pool) - held_out
        train.append(pool[: settings.train_size or kept])
        validation.append(pool[kept:])
    return np.concatenate(train), np.concatenate(validation)


def principal_components(x: Tensor, settings: Settings) -> dict[str, Floats]:
    from sklearn.decomposition import PCA

    if settings.components > min(x.shape):
        raise InputError(
            f"--components is {settings.components}, but these images have at most {min(x.shape)}."
        )
    solver = "full" if len(x) < 2000 else "covariance_eigh"
    pca = PCA(settings.components, svd_solver=solver).fit(x.double().numpy())
    projection = settings.gain * pca.components_.T
    if len(settings.digits) > 2:
        # A target is an average of sources, so a negative weight needs a negated copy of the input.
        projection = np.c_[projection, -projection]
    return {"mean": pca.mean_, "projection": np.ascontiguousarray(projection)}


def jitter(x: Tensor, rng: np.random.Generator) -> Tensor:
    """Turn, stretch, shear and shift each square image a little."""
    side = round(x.shape[1] ** 0.5)
    largest_change = [[0.12, 0.2, 0.12], [0.2, 0.12, 0.12]]  # Of each entry of the affine map.
    warp = np.eye(2, 3) + rng.uniform(-1, 1, (len(x), 2, 3)) * largest_change
    pictures = x.view(-1, 1, side, side)
    grid = functional.affine_grid(
        torch.from_numpy(warp).to(x), list(pictures.shape), align_corners=False
    )
    return functional.grid_sample(pictures, grid, align_corners=False).flatten(1)


def mirror_and_shift(x: Tensor, rng: np.random.Generator) -> Tensor:
    """For clothes, which are photographed upright and centred: flip half of the images, and move
    each by a pixel.
    """
    side = round(x.shape[1] ** 0.5)
    pictures = functional.pad(x.view(-1, side, side), (1, 1, 1, 1))
    rows, columns = np.arange(side) + rng.integers(3, size=(2, len(x), 1))
    columns = np.where(rng.random((len(x), 1)) < 0.5, columns, columns[:, ::-1])
    return pictures[np.arange(len(x))[:, None, None], rows[:, :, None], columns[:, None]].flatten(1)
