"""A user's own picture, prepared as the training images were."""

import struct
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import ExifTags, Image, ImageOps
from scipy import ndimage

from physnet.errors import FileError
from physnet.io.files import existing_file
from physnet.kernels.lanes import Floats

LARGEST = 400  # Pixels a side. More detail would only cost time.
FAINTEST = 0.04  # Of full scale: a mark with less contrast is none.
SPECK = 0.05  # Of the largest mark's area.
UPRIGHT = 1  # As an EXIF orientation.
_MALFORMED = (OSError, ValueError, TypeError, SyntaxError, ArithmeticError, struct.error)


class ImageFormat(NamedTuple):
    """How a set of images was made."""

    side: int
    extent: int  # The mark's longer side.
    # A pen's width, as a share of that. It is 0 for photographs, whose greys are kept.
    stroke: float


IMAGE_FORMATS = {
    "mnist": ImageFormat(28, 20, 0.11),
    "fashion": ImageFormat(28, 28, 0.0),
    "digits": ImageFormat(8, 8, 0.2),
}


def prepared(path: Path, dataset: str) -> Floats:
    """A light mark on black, from 0 to 1, of the set's size, and centred."""
    form = IMAGE_FORMATS[dataset]
    ink = _ink(_greys(path), path)
    if form.stroke and len(ink) > 2 * form.side:
        # Paper has a grain and shadows, and a pen has no greys.
        ink = np.clip((ink - 0.25) / 0.35, 0, 1)
    ink = _cropped(ink, 0.2 if form.stroke else 0.06)
    if form.stroke:
        ink = _thickened(ink, form.stroke)
    size = [max(1, round(form.extent * length / max(ink.shape))) for length in ink.shape]
    height, width = size
    picture = Image.fromarray(ink.astype(np.float32))
    mark = np.asarray(picture.resize((width, height), Image.Resampling.BICUBIC))
    mark = np.clip(mark / mark.max(), 0, 1)
    has_border = form.extent < form.side
    centre = np.array(ndimage.center_of_mass(mark)) if has_border else np.array(size) / 2
    corner = np.round(form.side / 2 - centre).astype(int)
    top, left = np.clip(corner, 0, form.side - np.array(size))
    return np.pad(mark, [(top, form.side - top - height), (left, form.side - left - width)])


def _greys(path: Path) -> Floats:
    """The picture in a file, turned upright, as greys from 0 to 1."""
    path = existing_file(path)
    try:
        with Image.open(path) as picture:
            picture.draft("RGB", (2 * LARGEST, 2 * LARGEST))
            picture.load()  # This turns a TIFF by itself, and drops its orientation.
            orientation = _orientation(picture)
            if picture.mode.startswith(("I", "F")):  # Converting these would clip them at 255.
                greys: Floats = np.asarray(picture, np.float32)
                greys = greys / (np.abs(greys).max() or 1)
            else:
                greys = _opaque_greys(picture)
    except (*_MALFORMED, Image.DecompressionBombError) as error:
        raise FileError(
            f"{path} is not a picture, or is damaged ({error}). Save it as PNG or JPEG."
        ) from None
    small = Image.fromarray(greys.astype(np.float32))
    small.thumbnail((LARGEST, LARGEST), Image.Resampling.BOX)
    # Pillow rewrites every tag of a picture that it turns, and fails on a mistyped one.
    small.getexif()[ExifTags.Base.Orientation] = orientation
    return np.asarray(ImageOps.exif_transpose(small), float)


def _opaque_greys(picture: Image.Image) -> Floats:
    """Greys from 0 to 1, with the transparent parts filled in so that the mark stands out."""
    channels = np.asarray(picture.convert("RGBA").convert("LA"), np.float32) / 255
    greys, opacity = np.moveaxis(channels, 2, 0)
    is_dark = (greys * opacity).sum() < 0.5 * opacity.sum()
    opposite = 1.0 if is_dark else 0.0
    # If most is transparent, that part is the paper. Otherwise it is a border around the paper.
    mostly_transparent = (opacity < 0.5).mean() > 0.5
    background = opposite if mostly_transparent else 1 - opposite
    return greys * opacity + (1 - opacity) * background


def _orientation(picture: Image.Image) -> int:
    """The EXIF code of how it lies. As in a viewer, one that cannot be read stands for upright."""
    try:
        return int(picture.getexif().get(ExifTags.Base.Orientation, UPRIGHT))
    except _MALFORMED:
        return UPRIGHT


def _ink(greys: Floats, path: Path) -> Floats:
    """How far each pixel is from the paper, on the side of the mark, from 0 to 1."""
    rim = np.pad(np.zeros(np.maximum(np.array(greys.shape) - 2, 0), bool), 1, constant_values=True)
    rim = rim[: greys.shape[0], : greys.shape[1]]
    # The light may fall unevenly, so the paper is a plane, fitted to the part of the rim that the
    # mark leaves free.
    basis = np.stack([np.ones(greys.shape), *np.indices(greys.shape)], 2)
    contrast = greys - np.median(greys[rim])
    for _ in range(3):
        free = rim & (np.abs(contrast) <= 2 * np.median(np.abs(contrast[rim])) + 1e-6)
        contrast = greys - basis @ np.linalg.lstsq(basis[free], greys[free], rcond=None)[0]
    smooth = ndimage.uniform_filter(contrast, 1 + max(greys.shape) // 200)
    mark_is_lighter = (smooth**3).sum() > 0
    ink = contrast if mark_is_lighter else -contrast
    peak = smooth.max() if mark_is_lighter else -smooth.min()
    if not peak > max(FAINTEST, 8 * np.median(np.abs(smooth[rim]))):
        raise FileError(
            f"{path} is blank: nothing stands out from its border. "
            f"Draw one digit on a plain background."
        )
    return np.clip(ink / peak, 0, 1)


def _cropped(ink: Floats, level: float) -> Floats:
    """The smallest rectangle around the marks above `level`, without specks."""
    marks = ndimage.label(ink > level, np.ones((3, 3)))[0]
    areas = np.bincount(marks.ravel())[1:]
    kept = np.r_[False, areas >= SPECK * areas.max()][marks]
    return (ink * ndimage.binary_dilation(kept))[ndimage.find_objects(kept.astype(int))[0]]


def _thickened(ink: Floats, stroke: float) -> Floats:
    """Widen the lines to `stroke`, since a fine pen's line would fade away on shrinking."""
    drawn = np.pad(ink > 0.4, 1)
    outline = sum(np.diff(drawn, axis=axis).sum() for axis in (0, 1)) * np.pi / 4
    radius = (stroke * max(ink.shape) - 2 * drawn.sum() / max(outline, 1)) / 2
    if radius < 1:
        return ink
    blank = np.pad(ink <= 0.4, round(radius), constant_values=True)
    return (ndimage.distance_transform_edt(blank) <= radius).astype(float)
