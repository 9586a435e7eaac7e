import hashlib
import shutil
import tarfile

import numpy as np
import pytest

import keras_drgp as kd
from keras_drgp.datasets import sources

SHAPES = {
    "drive": (250, 250, 1),
    "dryer": (500, 500, 1),
    "ballbeam": (500, 500, 1),
    "actuator": (512, 512, 2),
    "damper": (2000, 1499, 1),
    "power_load": (7139, 2379, 11),
    "emission": (10000, 2500, 6),
}


@pytest.mark.parametrize("name", kd.datasets.RECORDS)
def test_the_records_have_the_papers_splits(real_records, name):
    train, test, inputs = SHAPES[name]
    assert [x.shape for x in kd.datasets.load(name)] == [(train, inputs), (train, 1), (test, inputs), (test, 1)]


FIELD = {  # training and test samples, inputs, outputs, and the window
    "tclab": (420, 179, 2, 2, 0),
    "fulda": (2557, 1096, 2, 1, 0),
    "drone": (10_000, 10_000, 1, 1, 50),
    "emps": (24_841, 24_841, 1, 1, 20),
    "silverbox": (65_062, 21_688, 1, 1, 50),
    "silverbox_arrow": (65_062, 40_475, 1, 1, 50),
    "wiener_hammerstein": (100_000, 78_800, 1, 1, 50),
}


@pytest.mark.parametrize("name", kd.datasets.FIELD)
def test_the_fields_records_have_their_usual_splits(real_records, name):
    train, test, inputs, outputs, window = FIELD[name]
    data = kd.datasets.load(name)
    assert [x.shape for x in data] == [(train, inputs), (train, outputs), (test, inputs), (test, outputs)]
    assert kd.datasets.WINDOWS[name] == window and all(np.isfinite(x).all() for x in data)


def test_a_download_is_checked_and_cached(real_records, monkeypatch, tmp_path):
    expected, asked = kd.datasets.load("drive"), []

    def download(url, output_file, *_, **__):
        asked.append(url)
        shutil.copy(real_records / "drive.mat", output_file)

    monkeypatch.delenv("KERAS_DRGP_DATA")
    monkeypatch.setattr("pooch.os_cache", lambda _: tmp_path)
    monkeypatch.setattr("pooch.core.choose_downloader", lambda *_, **__: download)
    for _ in range(2):
        np.testing.assert_array_equal(kd.datasets.load("drive").y_test, expected.y_test)
    assert len(asked) == 1 and "457f35ff" in asked[0]
    with pytest.raises(ValueError, match="hash"):
        kd.datasets.load("dryer")


def test_offline_or_with_a_wrong_folder_it_says_what_to_put_where(monkeypatch, tmp_path):
    def offline(*_, **__):
        raise OSError

    monkeypatch.delenv("KERAS_DRGP_DATA", raising=False)
    monkeypatch.setattr("pooch.retrieve", offline)
    with pytest.raises(ConnectionError, match=r"drive\.mat.*KERAS_DRGP_DATA"):
        kd.datasets.load("drive")
    monkeypatch.setenv("KERAS_DRGP_DATA", str(tmp_path))
    with pytest.raises(FileNotFoundError, match=r"Put https.*drive\.mat there"):
        kd.datasets.load("drive")
    (tmp_path / "drive.mat").write_text("something else")
    with pytest.raises(ValueError, match="hash"):
        kd.datasets.load("drive")
    with pytest.raises(ValueError, match="Unknown record"):
        kd.datasets.load("driver")


@pytest.mark.parametrize("name", kd.datasets.SIMULATED)
def test_simulated_systems_are_seeded_and_finite(name):
    first, again, other = (kd.datasets.simulated(name, 300, 20, seed) for seed in (0, 0, 1))
    assert np.isfinite(first.y_train).all() and len(first.u_test) == 20
    np.testing.assert_array_equal(first.y_test, again.y_test)
    assert not np.array_equal(first.y_test, other.y_test)


@pytest.mark.parametrize("content", [b"published", b"altered"])
def test_only_the_pinned_member_of_an_archive_is_written(content, tmp_path):
    (tmp_path / "source").write_bytes(content)
    with tarfile.open(tmp_path / "all.tar.gz", "w:gz") as archive:
        for name in ("data/other.mat", "data/plant.mat"):
            archive.add(tmp_path / "source", name)
    file, cache = sources.File("plant.mat", "all.tar.gz", hashlib.sha256(b"published").hexdigest()), tmp_path / "cache"
    if content == b"published":
        assert sources._taken_out(file, tmp_path / "all.tar.gz", cache / "plant.mat").read_bytes() == content
        assert [each.name for each in cache.iterdir()] == ["plant.mat"]
    else:
        with pytest.raises(ValueError, match="does not hold the published"):
            sources._taken_out(file, tmp_path / "all.tar.gz", cache / "plant.mat")
        assert not cache.exists()
