"""Saved trains, whole and damaged."""

import io
import os
import zipfile

import numpy as np
import pytest
import teneva
import tensorly
from numpy.testing import assert_allclose, assert_array_equal
from tensorly.decomposition import tensor_train

from sktt import TensorTrain
from sktt.datasets import random_tensor_train

TRAIN = random_tensor_train((3, 4, 5), (2, 3), random_state=0)
GRID = np.argwhere(np.ones(TRAIN.shape))


@pytest.fixture
def saved(tmp_path):
    TRAIN.save(tmp_path / "train.npz")
    return tmp_path / "train.npz"


def rewrite(path, **changes):
    """Replace some arrays of a saved file. An array that is given as None is removed."""
    arrays = dict(np.load(path, allow_pickle=False)) | changes
    np.savez(path, **{name: each for name, each in arrays.items() if each is not None})


def test_round_trip(saved):
    for found, expected in zip(TensorTrain.load(str(saved)).cores, TRAIN.cores, strict=True):
        assert_array_equal(found, expected)
    assert os.listdir(saved.parent) == [saved.name]


def test_failed_save_leaves_the_earlier_file(saved, monkeypatch):
    def full_disk(_):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        TRAIN.round(1).save(saved)
    assert TensorTrain.load(saved).ranks == (2, 3)
    assert os.listdir(saved.parent) == [saved.name]


def test_damage_is_refused_or_harmless(saved):
    whole = saved.read_bytes()
    for length in range(0, len(whole), 37):
        saved.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="Cannot load"):
            TensorTrain.load(saved)
    for at in range(0, len(whole), 3):
        saved.write_bytes(whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :])
        try:
            loaded = TensorTrain.load(saved)
        except ValueError as error:
            assert "Cannot load" in str(error) or "damaged" in str(error)
        else:
            assert_array_equal(loaded.to_dense(), TRAIN.to_dense())


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"format": None}, "no array 'format'"),
        ({"format": "other"}, "another program"),
        ({"version": 2}, "version 2.*upgrade"),
        ({"core_1": None}, "no array 'core_1'"),
        ({"core_1": np.ones((2, 5, 3))}, "shape that it states"),
        ({"core_1": np.ones((3, 4, 3))}, "left rank 3 where 2"),
        ({"core_1": np.full((2, 4, 3), np.nan)}, "NaN"),
        ({"core_1": np.array([{}])}, "wrong type"),
    ],
)
def test_foreign_newer_or_inconsistent(saved, changes, message):
    rewrite(saved, **changes)
    with pytest.raises(ValueError, match=f"Cannot load.*{message}"):
        TensorTrain.load(saved)


def test_huge_declared_array(saved):
    rewrite(saved, core_0=None)
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (1, 10**14, 2)}
    )
    with zipfile.ZipFile(saved, "a") as archive:
        archive.writestr("core_0.npy", header.getvalue())
    with pytest.raises(ValueError, match="declares the shape"):
        TensorTrain.load(saved)


def test_cores_pass_to_and_from_other_libraries():
    dense = TRAIN.to_dense()
    assert_allclose(teneva.full(TRAIN.cores), dense, atol=1e-14)
    assert_allclose(tensorly.tt_to_tensor(TRAIN.cores), dense, atol=1e-14)
    assert_allclose(TensorTrain(teneva.svd(dense)).to_dense(), dense, atol=1e-12)
    assert_allclose(TensorTrain(tensor_train(dense, [1, 2, 3, 1])).to_dense(), dense, atol=1e-12)


def test_saving_keeps_the_mode_of_a_file(saved):
    saved.chmod(0o600)
    TRAIN.save(saved)
    assert saved.stat().st_mode & 0o777 == 0o600


def test_only_regular_files_are_replaced_or_read(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for path in tmp_path / "pipe", tmp_path:
        with pytest.raises(OSError, match="not a regular file"):
            TRAIN.save(path)
    assert (tmp_path / "pipe").is_fifo()
    with pytest.raises(ValueError, match="not a regular file"):
        TensorTrain.load(tmp_path / "pipe")
