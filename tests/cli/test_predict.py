import struct

import numpy as np
import pytest
from PIL import Image, ImageDraw, ImageOps

import physnet
from physnet.cli import main
from physnet.experiments.classification.pictures import prepared

STROKES = {
    "0": [(50 + 25 * np.cos(t), 50 + 40 * np.sin(t)) for t in np.linspace(0, 6.4)],
    "1": [(54, 10), (46, 90)],
}


def drawn(digit, mode="RGB", paper="white", pen="navy", width=4):
    picture = Image.new(mode, (900, 600), paper)
    ImageDraw.Draw(picture).line([(500 + 3 * x, 80 + 3 * y) for x, y in STROKES[digit]], pen, width)
    return picture


def photographed(digit):
    light = np.linspace(0.55, 0.95, 900)[:, None] + np.random.default_rng(0).normal(
        0, 0.02, (600, 900, 1)
    )
    picture = Image.fromarray((np.asarray(drawn(digit)) * light).clip(0, 255).astype(np.uint8))
    ImageDraw.Draw(picture).ellipse((40, 40, 44, 44), "black")
    return picture


def turned(digit):
    picture = drawn(digit).rotate(90, expand=True)
    picture.getexif()[0x0112] = 6
    return picture


WAYS = {
    "bold.png": lambda digit: drawn(digit, width=24),
    "chalk.gif": lambda digit: drawn(digit, paper="darkgreen", pen="white"),
    "black_on_nothing.png": lambda digit: drawn(digit, "RGBA", (0, 0, 0, 0), "black"),
    "white_on_nothing.png": lambda digit: drawn(digit, "RGBA", (255, 255, 255, 0), "white"),
    "deep.tiff": lambda digit: drawn(digit, "I;16", 60_000, 9_000),
    "photo.jpg": photographed,
    "turned.jpg": turned,
}


@pytest.mark.parametrize("name", WAYS)
def test_a_digit_is_prepared_alike_however_it_was_drawn(tmp_path, name):
    drawn("0").save(tmp_path / "plain.png")
    (picture := WAYS[name]("0")).save(tmp_path / name, exif=picture.getexif())
    found, plain = (prepared(tmp_path / each, "mnist") for each in (name, "plain.png"))
    assert np.corrcoef(found.ravel(), plain.ravel())[0, 1] > 0.7
    assert np.ptp(found.any(1).nonzero()[0]) == 19
    assert np.abs((np.indices((28, 28)) * found).sum((1, 2)) / found.sum() - 14).max() <= 0.5


def exif(*tags):
    """Each tag is its number, its type, its count and four bytes of value."""
    entries = b"".join(struct.pack("<HHI4s", *tag) for tag in tags)
    return b"Exif\0\0II*\0" + struct.pack("<IH", 8, len(tags)) + entries + bytes(4)


@pytest.mark.filterwarnings("ignore:.*(EXIF|Truncated)")
@pytest.mark.parametrize("suffix", ["jpg", "png", "webp"])
def test_flawed_exif_data_does_not_keep_a_picture_from_being_read(suffix, tmp_path):
    upright = drawn("1", width=12)
    upright.save(tmp_path / "plain.png")
    sideways = upright.transpose(Image.Transpose.ROTATE_90)
    turn = (0x0112, 3, 1, b"\6")
    for picture, data in [
        (sideways, exif(turn, (0x011B, 2, 4, b"300"))),  # A resolution as text.
        (sideways, exif((0x010F, 11, 1, b"\0\0\x80?"), turn)),  # The maker as a float.
        (sideways, exif(turn, (0x8769, 4, 1, b"\xff\xff"))),  # A pointer beyond the end.
        (upright, exif((0x0112, 2, 3, b"up"))),
        (upright, b"Exif\0\0nonsense"),
    ]:
        picture.save(tmp_path / f"one.{suffix}", exif=data)
        found, plain = (
            prepared(tmp_path / name, "mnist") for name in (f"one.{suffix}", "plain.png")
        )
        assert np.corrcoef(found.ravel(), plain.ravel())[0, 1] > 0.9


@pytest.mark.parametrize("suffix", ["png", "tiff"])
def test_every_orientation_is_undone_as_pillow_does(suffix, tmp_path):
    picture = drawn("1", width=12).resize((300, 200))
    ImageDraw.Draw(picture).line([(220, 37), (260, 40)], "navy", 4)
    for code in range(1, 9):
        picture.getexif()[0x0112] = code
        picture.save(tmp_path / f"turned.{suffix}", exif=picture.getexif())
        Image.fromarray(np.asarray(ImageOps.exif_transpose(picture))).save(tmp_path / "plain.png")
        assert np.array_equal(
            *(prepared(tmp_path / name, "mnist") for name in (f"turned.{suffix}", "plain.png"))
        )


def test_an_mnist_image_comes_back_from_a_larger_negative(shared_data, tmp_path):
    likeness = []
    for image in physnet.datasets.mnist(shared_data).test_images[:30].numpy():
        ImageOps.invert(
            ImageOps.expand(Image.fromarray(image), (9, 0, 2, 5)).resize((195, 165))
        ).save(tmp_path / "a.png")
        likeness.append(
            np.corrcoef(prepared(tmp_path / "a.png", "mnist").ravel(), image.ravel())[0, 1]
        )
    assert np.median(likeness) > 0.93


@pytest.mark.parametrize(
    "flags", ["--epochs 20", "--convolutions 8:4:4 --hidden 0 --train-size 200 --epochs 15"]
)
def test_any_run_reads_drawn_digits(shared_data, tmp_path, capsys, flags):
    assert main(["mnist", *flags.split(), "--data", str(shared_data), "--out", str(tmp_path)]) == 0
    for digit in STROKES:
        photographed(digit).save(tmp_path / f"{digit}.jpg")
    capsys.readouterr()
    assert (
        main(["predict", str(tmp_path), *(str(tmp_path / f"{digit}.jpg") for digit in STROKES)])
        == 0
    )
    assert [line.split()[1] for line in capsys.readouterr().out.splitlines()] == list(STROKES)


def test_bad_pictures_and_runs_are_named(small_mnist, tmp_path, capsys):
    run = tmp_path / "run"
    assert (
        main(
            [
                "mnist",
                "--hidden",
                "8",
                "--epochs",
                "1",
                "--data",
                str(small_mnist),
                "--out",
                str(run),
            ]
        )
        == 0
    )
    Image.new("RGB", (50, 50), "white").save(tmp_path / "white.png")
    Image.new("RGBA", (1, 1)).save(tmp_path / "dot.png")
    photographed("1").crop((0, 100, 400, 600)).save(tmp_path / "paper.jpg")
    (tmp_path / "text.png").write_text("seven")
    (tmp_path / "cut.jpg").write_bytes((tmp_path / "paper.jpg").read_bytes()[:3000])

    def complaint(folder, name):
        capsys.readouterr()
        assert main(["predict", str(folder), str(tmp_path / name)]) == 1
        return capsys.readouterr().err

    assert all(
        f"{name} is blank" in complaint(run, name) for name in ("white.png", "dot.png", "paper.jpg")
    )
    assert all(
        f"{name} is not a picture" in complaint(run, name) for name in ("text.png", "cut.jpg")
    )
    assert "does not exist" in complaint(run, "absent.png")
    assert "no trained classifier" in complaint(tmp_path, "white.png")
    (run / "summary.json").unlink()
    assert "--resume" in complaint(run, "white.png")
