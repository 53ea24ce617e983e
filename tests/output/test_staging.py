"""Results are published whole or not at all."""

import itertools
import os
import shutil
import signal

from mpi4py import MPI

import pytest

from fevms import InputError, StateWarning
from fevms.output.staging import staged

COMM = MPI.COMM_WORLD
FIRST = {"summary.json": "1", "u.png": "1", "old/piece.vtu": "1"}
SECOND = {"summary.json": "2", "u.png": "2", "z/piece.vtu": "2"}


def publish(directory, files, error=None):
    with staged(directory, MPI.COMM_SELF) as folder:
        for name, text in files.items():
            (folder / name).parent.mkdir(exist_ok=True)
            (folder / name).write_text(text)
        if error:
            raise error


def visible(directory):
    files = {str(path.relative_to(directory)): path for path in directory.rglob("*") if path.is_file()}
    return {name: path.read_text() for name, path in files.items() if not name.startswith(".")}


def test_a_run_replaces_the_last_one_and_leaves_other_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    publish(".", FIRST)
    (tmp_path / "case.toml").write_text("mine")
    publish(".", SECOND)
    assert visible(tmp_path) == SECOND | {"case.toml": "mine"}
    (tmp_path / "z/notes").write_text("mine")
    publish(".", {})
    assert visible(tmp_path) == {"case.toml": "mine", "z/notes": "mine"}
    assert sorted(os.listdir(tmp_path)) == [".fevms-results.json", "case.toml", "z"]


@pytest.mark.parametrize("name", ["z/piece.vtu", "z"])
def test_a_users_file_in_the_way_is_kept(tmp_path, name):
    publish(tmp_path, FIRST)
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match="another"):
        publish(tmp_path, SECOND)
    assert visible(tmp_path) == FIRST | {name: "mine"}


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
def test_a_failed_run_changes_nothing(tmp_path, error):
    with pytest.raises(error):
        publish(tmp_path / "a" / "b", FIRST, error)
    assert os.listdir(tmp_path) == []
    publish(tmp_path, FIRST)
    with pytest.raises(error):
        publish(tmp_path, SECOND, error)
    assert visible(tmp_path) == FIRST


def test_a_kill_at_any_step_is_undone_by_the_next_run(tmp_path, monkeypatch):
    results, replace, copies = tmp_path / "results", os.replace, []
    publish(results, FIRST)

    def replace_and_copy(source, target):
        # A kill leaves the folder just as it is at this moment.
        replace(source, target)
        copies.append(shutil.copytree(results, tmp_path / str(len(copies))))

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", replace_and_copy)
        publish(results, SECOND)
    assert len(copies) > len(FIRST) + len(SECOND)
    for copy in copies:
        left = visible(copy)
        assert len(set(left.values())) <= 1
        assert "summary.json" not in left or left in (FIRST, SECOND)
        with pytest.raises(RuntimeError):
            publish(copy, SECOND, RuntimeError)
        assert visible(copy) == FIRST
        publish(copy, {})
        assert os.listdir(copy) == [".fevms-results.json"]


def test_ctrl_c_waits_for_the_moves_to_end(tmp_path, monkeypatch):
    publish(tmp_path, FIRST)
    replace, calls = os.replace, itertools.count()

    def interrupted(source, target):
        replace(source, target)
        if next(calls) == 4:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(os, "replace", interrupted)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            publish(tmp_path, SECOND)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert visible(tmp_path) == SECOND


def test_a_run_with_a_key_finds_what_its_failed_or_killed_attempt_left(tmp_path):
    results = tmp_path / "results"
    publish(results, FIRST)
    with pytest.raises(KeyboardInterrupt), staged(results, MPI.COMM_SELF, "case") as folder:
        (folder / ".checkpoint").write_text("step 7")
        (folder / "u.png").write_text("2")
        killed, other = (shutil.copytree(results, tmp_path / name) for name in ("killed", "other"))
        raise KeyboardInterrupt
    for directory in (results, killed):
        assert visible(directory) == FIRST
        with staged(directory, MPI.COMM_SELF, "case") as folder:
            assert (folder / ".checkpoint").read_text() == "step 7"
        assert sorted(os.listdir(directory)) == [".fevms-results.json", "u.png"]
    with (
        pytest.warns(StateWarning, match="discarded"),
        staged(other, MPI.COMM_SELF, "another case") as folder,
    ):
        assert os.listdir(folder) == []


def test_two_runs_do_not_share_a_folder(tmp_path):
    with staged(tmp_path, MPI.COMM_SELF) as folder:
        (folder / "u.png").write_text("1")
        with pytest.raises(InputError, match="Another run"):
            publish(tmp_path, SECOND)
    assert visible(tmp_path) == {"u.png": "1"}


@pytest.mark.parallel
def test_ranks_publish_and_fail_together(tmp_path):
    results = COMM.bcast(tmp_path)
    with staged(results, COMM) as folder:
        (folder / str(COMM.rank)).write_text("1")
    with pytest.raises(OSError, match="full"), staged(results, COMM) as folder:
        (folder / str(COMM.rank)).write_text("2")
        if COMM.rank == COMM.size - 1:
            raise OSError("The disk is full.")
    with pytest.raises(InputError, match="Cannot write"), staged(results / "0" / "below a file", COMM):
        pytest.fail("The block must not run.")
    assert visible(results) == {str(rank): "1" for rank in range(COMM.size)}


def test_a_result_that_the_next_run_reads_is_neither_removed_nor_replaced(tmp_path):
    publish(tmp_path, FIRST)
    inputs = [tmp_path / "old/../u.png"]
    with (
        pytest.raises(InputError, match="an input"),
        staged(tmp_path, MPI.COMM_SELF, inputs=inputs) as folder,
    ):
        (folder / "u.png").write_text("2")
    assert visible(tmp_path) == FIRST
    with staged(tmp_path, MPI.COMM_SELF, inputs=inputs) as folder:
        (folder / "summary.json").write_text("2")
    assert visible(tmp_path) == {"summary.json": "2", "u.png": "1"}
    publish(tmp_path, SECOND)
    assert visible(tmp_path) == SECOND
