import hashlib
import shutil
import urllib.error

import pytest
import torch
import torchvision

import physnet
from physnet import PhysnetError, datasets
from physnet.datasets import images
from tests.helpers import write_idx


def test_gzipped_files_in_a_read_only_folder(small_mnist, tmp_path):
    zipped = write_idx(tmp_path / "zipped" / "MNIST" / "raw", zipped=True)
    before = sorted(zipped.iterdir())
    zipped.chmod(0o555)
    found = datasets.mnist(tmp_path / "zipped")
    zipped.chmod(0o755)
    assert all(a.equal(b) for a, b in zip(found, datasets.mnist(small_mnist)))
    assert (found.train_images.shape, found.test_labels[:3].tolist(), sorted(zipped.iterdir())) == (
        (700, 28, 28),
        [0, 1, 2],
        before,
    )


@pytest.mark.parametrize(
    ("file", "spoil", "message"),
    [
        (0, lambda raw: raw[:-1], "truncated"),
        (0, lambda raw: b"", "truncated"),
        (2, lambda raw: b"<html>" + raw, "header"),
        (1, lambda raw: b"\x1f\x8b" + raw, "corrupt"),
        (3, lambda raw: raw[:-1] + b"\x63", "0 to 9"),
    ],
)
def test_damaged_files_are_named(small_mnist, file, spoil, message):
    path = small_mnist / images.FILES[file]
    path.write_bytes(spoil(path.read_bytes()))
    with pytest.raises(PhysnetError, match=f"{path.name}.*{message}"):
        datasets.mnist(small_mnist)


def test_other_data_is_never_taken_for_the_real_set(shared_data):
    assert datasets.mnist(shared_data).test_labels[:5].tolist() == [7, 2, 1, 0, 4]
    with pytest.raises(PhysnetError, match="MD5"):
        datasets.mnist(shared_data / "MNIST" / "raw", dataset="fashion")


def test_download_against_a_mock(tmp_path, monkeypatch):
    def offline(*_, **__):
        raise urllib.error.URLError("no route")

    served = write_idx(tmp_path / "server", zipped=True)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(
        torchvision.datasets.MNIST,
        "resources",
        [(p.name, hashlib.md5(p.read_bytes()).hexdigest()) for p in served.iterdir()],
    )
    monkeypatch.setattr(torchvision.datasets.utils, "_get_redirect_url", lambda url, **_: url)
    monkeypatch.setattr(torchvision.datasets.utils, "_urlretrieve", offline)
    with pytest.raises(PhysnetError, match=r"Could not download MNIST.*--data DIR"):
        datasets.mnist()
    monkeypatch.setattr(
        torchvision.datasets.utils,
        "_urlretrieve",
        lambda url, path: shutil.copy(served / url.rpartition("/")[2], path),
    )
    assert datasets.mnist().train_images.equal(datasets.mnist(served).train_images)
    unpacked = tmp_path / "cache/physnet/MNIST/raw" / images.FILES[0]
    unpacked.write_bytes(unpacked.read_bytes()[:1000])
    assert datasets.mnist().train_images.equal(datasets.mnist(served).train_images)


def test_tasks_avoid_islands_and_follow_their_distributions():
    graph = physnet.Graph(
        [*physnet.graphs.lattice(40).edges.tolist(), [1600, 1601]], num_nodes=4000
    )
    narrow, paper = (
        datasets.flow_task(graph, 10, 1500, distribution=name) for name in ("narrow", "paper")
    )
    assert max(narrow.targets) < 1600
    assert (narrow.y - narrow.x.mean()).square().mean().sqrt().item() == pytest.approx(0.2, rel=0.1)
    assert paper.y.square().mean().sqrt().item() == pytest.approx(
        0.2 * paper.x.sum().abs().item(), rel=0.1
    )
    task = datasets.spring_task(graph, 500, 500, strain=0.1)
    assert len(graph.find_edges(task.sources + task.targets)) == 1000
    assert 0.09 < torch.cat(task[2:]).abs().max() <= 0.1
