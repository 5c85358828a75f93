import json
import multiprocessing
import os
import signal
import zipfile

import numpy as np
import pytest
import torch

import physnet
from physnet import PhysnetError
from tests.helpers import ROOT, close, flat, make, soft_pipe


def load(path, kind):
    return physnet.load(path, energies=[soft_pipe] * (kind == "energy"))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_loaded_network_is_whole_and_trains_on_alike(kind, dtype, tmp_path):
    net, x, y = make(kind, dtype=dtype)
    net.freeze([0])
    net.bounds[next(iter(net.bounds))] = (1e-3, 1.001)
    physnet.train(net, x, y, steps=2, lr=0.02)
    physnet.save(net, tmp_path / "net.pt")
    loaded = load(tmp_path / "net.pt", kind)
    assert (type(loaded), flat(loaded).dtype, loaded.bounds) == (type(net), dtype, net.bounds)
    for each in (net, loaded):
        physnet.train(each, x, y, steps=2, lr=0.02)
    assert flat(loaded).equal(flat(net))
    assert os.listdir(tmp_path) == ["net.pt"]


@pytest.mark.parametrize("kind", ["flow", "spring", "energy", "layered"])
def test_files_of_format_1_open(kind):
    """These fixtures stand for users' files. Add to them; never write them again."""
    net, expected = (
        load(ROOT / f"tests/fixtures/v1-{kind}.pt", kind),
        json.loads((ROOT / "tests/fixtures/v1.json").read_text())[kind],
    )
    close(net(expected["x"]), expected["outputs"], 1e-10)
    assert {name: list(bounds) for name, bounds in net.bounds.items()} == expected["bounds"]
    assert [name for name, values in net.named_parameters() if values.requires_grad] == expected[
        "learning"
    ]
    assert net.frozen(expected["learning"][0])[1].all()
    if hasattr(net, "graph"):
        assert (net.graph.names[3], list(net.graph.data), len(net.graph.box)) == (
            "node 3",
            ["radius"],
            2,
        )


@pytest.mark.parametrize("kind", ["linear", "circuit", "convolutional"])
def test_files_of_format_2_open(kind):
    expected = json.loads((ROOT / "tests/fixtures/v2.json").read_text())[kind]
    close(
        load(ROOT / f"tests/fixtures/v2-{kind}.pt", kind)(expected["x"]), expected["outputs"], 1e-10
    )


def test_a_kill_during_save_leaves_the_earlier_file(tmp_path):
    net, path = make("flow")[0], tmp_path / "net.pt"
    physnet.save(net, path)
    earlier = path.read_bytes()

    def die_while_saving():
        torch.save = lambda _, file: (
            file.write(b"half"),
            file.flush(),
            os.kill(os.getpid(), signal.SIGKILL),
        )
        physnet.save(net, path)

    child = multiprocessing.get_context("fork").Process(target=die_while_saving)
    child.start()
    child.join()
    assert child.exitcode == -signal.SIGKILL
    assert path.read_bytes() == earlier


def test_damage_is_never_silent(tmp_path):
    net, path = make("flow")[0], tmp_path / "net.pt"
    physnet.save(net, path)
    whole, refused = path.read_bytes(), 0
    for at in range(0, len(whole), 23):
        for damaged in (whole[:at], whole[:at] + bytes([whole[at] ^ 0x14]) + whole[at + 1 :]):
            path.write_bytes(damaged)
            try:
                loaded = physnet.load(path)
            except PhysnetError:
                refused += 1
            else:  # The damage fell on padding.
                assert flat(loaded).equal(flat(net))
                assert loaded.graph.edges.equal(net.graph.edges)
    assert refused > len(whole) // 23


def test_foreign_newer_and_code_bearing_files_are_refused(tmp_path):
    class Touch:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    path, header = tmp_path / "net.pt", {"format": "physnet network", "version": 1}
    for contents, message in [
        ({**header, "version": 99}, "Upgrade"),
        (header, "damaged"),
        ({**header, "kind": Touch()}, "damaged"),
        ({}, "state_dict"),
    ]:
        torch.save(contents, path)
        with pytest.raises(PhysnetError, match=message):
            physnet.load(path)
    assert not (tmp_path / "ran").exists()


def test_bad_calls(tmp_path):
    with pytest.raises(FileNotFoundError):
        physnet.load(tmp_path / "absent")
    with pytest.raises(PhysnetError, match="folder exists"):
        physnet.save(make("flow")[0], tmp_path / "absent" / "net.pt")
    with pytest.raises(PhysnetError, match="state_dict"):
        physnet.save(torch.nn.Linear(1, 1), tmp_path / "net.pt")
    with pytest.raises(PhysnetError, match=r"energies=\[soft_pipe\]"):
        physnet.load(ROOT / "tests/fixtures/v1-energy.pt")


def test_saving_survives_numpy_options_torchs_settings_and_a_file_system_without_modes(
    tmp_path, monkeypatch, request
):
    def refuse(*_, **__):
        raise PermissionError

    net, x, _ = make("spring", warm_start=np.True_, solver=np.str_("dense"))
    monkeypatch.setattr(os, "chmod", refuse)
    torch.serialization.set_crc32_options(False)
    request.addfinalizer(lambda: torch.serialization.set_crc32_options(True))
    for _ in range(2):
        physnet.save(net, tmp_path / "net.pt")
    assert zipfile.ZipFile(tmp_path / "net.pt").testzip() is None
    assert not torch.serialization.get_crc32_options()
    assert physnet.load(tmp_path / "net.pt")(x).equal(net(x))

    record = torch.load(
        ROOT / "tests/fixtures/v1-spring.pt"
    )  # As version 0.1 would have written it here.
    record["options"].update(warm_start=np.False_, solver=np.str_("dense"))
    torch.save(record, tmp_path / "old.pt")
    assert not physnet.load(tmp_path / "old.pt").warm_start
