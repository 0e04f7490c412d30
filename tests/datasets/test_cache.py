"""Reuse and repair of cached runs."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sklrom.datasets import _kelvin_helmholtz, make_kelvin_helmholtz


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("SKLROM_CACHE", str(tmp_path / "runs"))
    return tmp_path / "runs"


@pytest.fixture
def solved(monkeypatch):
    """The parameters of the runs that the solver has been asked for."""
    calls = []

    def simulate(omega, times, shape):
        calls.append(omega)
        return _kelvin_helmholtz.simulate(omega, times, shape)

    solver = _kelvin_helmholtz.SOLVER._replace(simulate=simulate)
    monkeypatch.setattr(_kelvin_helmholtz, "SOLVER", solver)
    return calls


def make(**changes):
    settings = {"shape": (8, 8), "n_times": 3, "n_jobs": 1, "verbose": False}
    splits = {"train_parameters": [0.1], "val_parameters": [], "test_parameters": []}
    return make_kelvin_helmholtz(**settings | splits | changes)


def test_only_new_runs_are_solved(solved):
    first = make()
    second = make(train_parameters=np.array([0.0, 0.1]), shape=np.array([8, 8]))
    assert solved == [0.1, 0.0]
    assert_array_equal(second.y_train[3:], first.y_train)


@pytest.mark.parametrize(
    "change", [{"shape": (8, 9)}, {"n_times": 4}, {"train_parameters": [0.1 + 1e-12]}]
)
def test_other_settings_get_their_own_file(change, folder):
    make()
    make(**change)
    assert len(list(folder.iterdir())) == 2


def test_another_seed_solves_the_held_out_runs_again(solved):
    make(val_parameters=[0.2])
    make(val_parameters=[0.2], random_state=1)
    assert solved == [0.1, 0.2, 0.2]


def test_another_solver_version_solves_again(solved, monkeypatch):
    make()
    monkeypatch.setattr(_kelvin_helmholtz, "SOLVER", _kelvin_helmholtz.SOLVER._replace(version=0))
    make()
    assert solved == [0.1, 0.1]


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    "damage",
    [
        flip_a_bit,
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(path.read_bytes()[:-100]),
        lambda path: np.savez(path, snapshots=np.zeros(3, np.float32)),
        lambda path: np.savez(path, snapshots=np.full((3, 4, 8, 8), None)),
    ],
    ids=["bit", "empty", "truncated", "shape", "pickle"],
)
def test_a_damaged_file_is_rebuilt_once(damage, folder, solved):
    expected = make().y_train
    (path,) = folder.iterdir()
    damage(path)
    assert_array_equal(make().y_train, expected)
    assert_array_equal(make().y_train, expected)
    assert len(solved) == 2


def test_an_interrupted_write_leaves_no_file(folder, monkeypatch):
    def fill_the_disk(file, **arrays):
        file.write(b"PK")
        raise OSError("No space left on device")

    monkeypatch.setattr(np, "savez", fill_the_disk)
    with pytest.warns(UserWarning, match="No space left"):
        make()
    assert not list(folder.iterdir())


def test_an_unwritable_folder_warns_once_and_gives_the_data(folder):
    folder.touch()
    with pytest.warns(UserWarning, match="Cannot write to the cache folder") as caught:
        data = make(train_parameters=[0.1, 0.0])
    assert [warning.filename for warning in caught] == [__file__]
    assert_array_equal(data.y_train[:3], make(cache_dir=False).y_train)


def test_caching_can_be_turned_off(folder, solved):
    make(cache_dir=False)
    assert not folder.exists()
    make()
    make(cache_dir=False)
    assert len(solved) == 3


def test_the_argument_beats_the_variable_which_beats_the_user_folder(tmp_path, monkeypatch):
    def used():
        return {path.parent.name for path in tmp_path.rglob("*.npz")}

    monkeypatch.setattr("platformdirs.user_cache_dir", lambda *args: str(tmp_path / "user"))
    make(cache_dir=str(tmp_path / "given"))
    assert used() == {"given"}
    make()
    assert used() == {"given", "runs"}
    monkeypatch.delenv("SKLROM_CACHE")
    make()
    assert used() == {"given", "runs", "user"}


def test_progress_is_shown_only_when_asked_for_and_solving(capsys):
    make()
    make(verbose=True)
    assert capsys.readouterr().err == ""
    make(verbose=True, train_parameters=[0.1, 0.2, 0.3])
    assert "2/2" in capsys.readouterr().err
