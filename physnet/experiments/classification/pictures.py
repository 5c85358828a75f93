"""A user's own picture, prepared as the training images were."""

import struct
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import ExifTags, Image, ImageOps
from scipy import ndimage

from physnet.errors import FileError
from physnet.io.files import existing_file

LARGEST = 400  # Pixels a side. More detail would only cost time.
FAINTEST = 0.04  # Of full scale: a mark with less contrast is none.
SPECK = 0.05  # Of the largest mark's area.
UPRIGHT = 1  # As an EXIF orientation.
_MALFORMED = (OSError, ValueError, TypeError, SyntaxError, ArithmeticError, struct.error)


class Frame(NamedTuple):
    """How a set of images was made."""

    side: int
    extent: int  # The mark's longer side.
    stroke: float  # A pen's width, as a share of that. Zero for things that are not drawn, whose greys are kept.


FRAMES = {"mnist": Frame(28, 20, 0.11), "fashion": Frame(28, 28, 0.0), "digits": Frame(8, 8, 0.2)}


def prepared(path: Path, dataset: str) -> Any:
    """A light mark on black, from 0 to 1, of the set's size, and centred."""
    frame, ink = FRAMES[dataset], _ink(_greys(path), path)
    if (
        frame.stroke and len(ink) > 2 * frame.side
    ):  # Paper has a grain and shadows, and a pen has no greys.
        ink = np.clip((ink - 0.25) / 0.35, 0, 1)
    ink = _cropped(ink, 0.2 if frame.stroke else 0.06)
    if frame.stroke:
        ink = _thickened(ink, frame.stroke)
    size = [max(1, round(frame.extent * length / max(ink.shape))) for length in ink.shape]
    mark = np.asarray(
        Image.fromarray(ink.astype(np.float32)).resize((size[1], size[0]), Image.Resampling.BICUBIC)
    )
    mark = np.clip(mark / mark.max(), 0, 1)
    centre = (
        np.array(ndimage.center_of_mass(mark)) if frame.extent < frame.side else np.array(size) / 2
    )
    top, left = np.clip(
        np.round(frame.side / 2 - centre).astype(int), 0, frame.side - np.array(size)
    )
    return np.pad(mark, [(top, frame.side - top - size[0]), (left, frame.side - left - size[1])])


def _greys(path: Path) -> Any:
    """From 0 to 1, upright."""
    path = existing_file(path)
    try:
        with Image.open(path) as picture:
            picture.draft("RGB", (2 * LARGEST, 2 * LARGEST))
            picture.load()  # This turns a TIFF by itself, and drops its orientation.
            orientation = _orientation(picture)
            if picture.mode.startswith(("I", "F")):  # Converting these would clip them at 255.
                greys = np.asarray(picture, np.float32)
                greys = greys / (np.abs(greys).max() or 1)
            else:
                greys, opacity = np.moveaxis(
                    np.asarray(picture.convert("RGBA").convert("LA"), np.float32) / 255, 2, 0
                )
                # What shows through is whatever the mark is not.
                paper = float((greys * opacity).sum() < 0.5 * opacity.sum())
                greys = greys * opacity + (1 - opacity) * (
                    paper if (opacity < 0.5).mean() > 0.5 else 1 - paper
                )
    except (*_MALFORMED, Image.DecompressionBombError) as error:
        raise FileError(
            f"{path} is not a picture, or is damaged ({error}). Save it as PNG or JPEG."
        ) from None
    small = Image.fromarray(greys.astype(np.float32))
    small.thumbnail((LARGEST, LARGEST), Image.Resampling.BOX)
    # Pillow rewrites every tag of a picture that it turns, and fails on a mistyped one.
    small.getexif()[ExifTags.Base.Orientation] = orientation
    return np.asarray(ImageOps.exif_transpose(small), float)


def _orientation(picture: Image.Image) -> int:
    """The EXIF code of how it lies. As in a viewer, one that cannot be read stands for upright."""
    try:
        return int(picture.getexif().get(ExifTags.Base.Orientation, UPRIGHT))
    except _MALFORMED:
        return UPRIGHT


def _ink(greys: Any, path: Path) -> Any:
    """How far each pixel is from the paper, on the side of the mark, from 0 to 1."""
    rim = np.pad(np.zeros(np.maximum(np.array(greys.shape) - 2, 0), bool), 1, constant_values=True)
    rim = rim[: greys.shape[0], : greys.shape[1]]
    # The light may fall unevenly, so the paper is a plane, fitted to the part of the rim that the mark leaves free.
    basis = np.stack([np.ones(greys.shape), *np.indices(greys.shape)], 2)
    misses = greys - np.median(greys[rim])
    for _ in range(3):
        free = rim & (np.abs(misses) <= 2 * np.median(np.abs(misses[rim])) + 1e-6)
        misses = greys - basis @ np.linalg.lstsq(basis[free], greys[free], rcond=None)[0]
    smooth = ndimage.uniform_filter(misses, 1 + max(greys.shape) // 200)
    ink, peak = (misses, smooth.max()) if (smooth**3).sum() > 0 else (-misses, -smooth.min())
    if not peak > max(FAINTEST, 8 * np.median(np.abs(smooth[rim]))):
        raise FileError(
            f"{path} is blank: nothing stands out from its border. Draw one digit on a plain background."
        )
    return np.clip(ink / peak, 0, 1)


def _cropped(ink: Any, level: float) -> Any:
    marks = ndimage.label(ink > level, np.ones((3, 3)))[0]
    areas = np.bincount(marks.ravel())[1:]
    kept = np.r_[False, areas >= SPECK * areas.max()][marks]
    return (ink * ndimage.binary_dilation(kept))[ndimage.find_objects(kept.astype(int))[0]]


def _thickened(ink: Any, stroke: float) -> Any:
    """A fine pen's line would fade away on shrinking."""
    drawn = np.pad(ink > 0.4, 1)
    outline = sum(np.diff(drawn, axis=axis).sum() for axis in (0, 1)) * np.pi / 4
    radius = (stroke * max(ink.shape) - 2 * drawn.sum() / max(outline, 1)) / 2
    if radius < 1:
        return ink
    return (
        ndimage.distance_transform_edt(np.pad(ink <= 0.4, round(radius), constant_values=True))
        <= radius
    ) * 1.0
