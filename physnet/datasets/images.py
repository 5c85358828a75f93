"""MNIST and Fashion-MNIST, through torchvision, checked before they are trusted."""

import contextlib
import gzip
import hashlib
import math
import os
import struct
import tempfile
import zlib
from pathlib import Path
from typing import NamedTuple

from torch import Tensor

from physnet._checks import require_choice
from physnet.errors import FileError, MissingFileError

FILES = (
    "train-images-idx3-ubyte",
    "train-labels-idx1-ubyte",
    "t10k-images-idx3-ubyte",
    "t10k-labels-idx1-ubyte",
)
FULL_COUNTS = (60_000, 10_000)
# torchvision's name for each set, and the MD5 sums of its unpacked FILES.
SETS = {
    "mnist": (
        "MNIST",
        (
            "6bbc9ace898e44ae57da46a324031adb",
            "a25bea736e30d166cdddb491f175f624",
            "2646ac647ad5339dbf082846283269ea",
            "27ae3e4e09519cfbb04c329615203637",
        ),
    ),
    "fashion": (
        "FashionMNIST",
        (
            "f4a8712d7a061bf5bd6d2ca38dc4d50a",
            "9018921c3c673c538a1fc5bad174d6f9",
            "8181f5470baa50b63fa0f6fddb340f0a",
            "15d484375f8d13e6eb1aabb0c3f46965",
        ),
    ),
}


class Images(NamedTuple):
    """Images as `(count, 28, 28)` bytes, with their labels."""

    train_images: Tensor
    train_labels: Tensor
    test_images: Tensor
    test_labels: Tensor


def mnist(data: str | os.PathLike[str] | None = None, *, dataset: str = "mnist") -> Images:
    """Load `"mnist"` or `"fashion"`.

    Args:
        data: A folder with the four IDX files, gzipped or not, in it or in torchvision's
            `MNIST/raw`. It is only read. Without it, torchvision downloads them to the user's
            cache.

    Raises:
        FileError: If a file is missing or corrupt, or the download fails.
    """
    require_choice(dataset, "dataset", SETS)
    name, sums = SETS[dataset]
    if data is not None:
        return _load(Path(data).expanduser(), name, sums)
    root = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "physnet"
    try:
        return _load(root, name, sums)
    except FileError:
        # torchvision would take a file that was only half unpacked for a whole one.
        for file in FILES:
            with contextlib.suppress(OSError):
                (root / name / "raw" / file).unlink()
    _download(root, name)
    return _load(root, name, sums)


def _load(root: Path, name: str, sums: tuple[str, ...]) -> Images:
    paths = [_find(root, name, file) for file in FILES]
    arrays = []
    for path, md5, file in zip(paths, sums, FILES):
        arrays.append(_read(path, name, md5, pictures="images" in file))
    images = Images(*arrays)
    for path, pictures, labels in zip(paths[1::2], images[::2], images[1::2]):
        if len(pictures) != len(labels) or labels.max() > 9:
            raise FileError(f"{path} does not hold a label from 0 to 9 for each image. Replace it.")
    return images


def _download(root: Path, name: str) -> None:
    from torchvision import datasets

    try:
        getattr(datasets, name)(root, download=True)
    except Exception as error:
        raise FileError(
            f"Could not download {name} to {root} ({' '.join(str(error).split())[:120]}). "
            f"Put {', '.join(FILES)}, gzipped or not, in a folder, and pass it as --data DIR."
        ) from error


def _find(root: Path, name: str, file: str) -> Path:
    for folder in (root / name / "raw", root / "raw", root):
        for spelling in (file, file.replace("-idx", ".idx")):
            for path in (folder / spelling, folder / f"{spelling}.gz"):
                if path.is_file():
                    return path
    raise MissingFileError(
        f"{file} (or .gz) is in neither {root} nor its {name}/raw. Put it there, "
        f"or omit --data to download."
    )


def _read(path: Path, name: str, md5: str, pictures: bool) -> Tensor:
    from torchvision.datasets.mnist import read_image_file, read_label_file

    def damaged(cause: object) -> FileError:
        return FileError(f"{path} is truncated or corrupt ({cause}). Replace it with a fresh copy.")

    try:
        raw = path.read_bytes()
        raw = gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
        magic, *shape = struct.unpack_from(">4I" if pictures else ">2I", raw)
    except (OSError, EOFError, zlib.error, struct.error) as error:
        raise damaged(error) from None
    expected = (2051, [28, 28]) if pictures else (2049, [])
    if (magic, shape[1:]) != expected or not shape[0]:
        raise damaged("its header is wrong")
    size = 4 + 4 * len(shape) + math.prod(shape)
    if len(raw) != size:
        raise damaged(f"{len(raw):,} bytes, not {size:,}")
    # A smaller file is someone's own subset, which has no published sum.
    if shape[0] in FULL_COUNTS and hashlib.md5(raw, usedforsecurity=False).hexdigest() != md5:
        raise FileError(
            f"{path} is corrupt, or is not {name}: its MD5 sum differs. Replace it, "
            f"or check --dataset."
        )
    # torchvision reads only plain files, and `path` may be read-only.
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder, "plain")
        plain.write_bytes(raw)
        read = read_image_file if pictures else read_label_file
        return read(str(plain))
