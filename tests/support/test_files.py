"""Locks and renaming, which differ between systems."""

import threading
from concurrent.futures import ThreadPoolExecutor, wait

import pytest

from fastflex._support.atomic import is_writable, whole_or_nothing
from fastflex._support.locks import locked


@pytest.mark.parametrize("first", [False, True])
@pytest.mark.parametrize("second", [False, True])
def test_only_shared_locks_are_held_together_and_none_bars_a_reader(tmp_path, first, second):
    def take():
        with path.open("r+b") as file, locked(file, alone=second) as held:
            return held

    (path := tmp_path / "file").write_bytes(b"text")
    with ThreadPoolExecutor(1) as pool, path.open("r+b") as file:
        with locked(file, alone=first):
            other, barred = pool.submit(take), first or second
            assert bool(wait([other], 0.05 if barred else 30).not_done) == barred
            assert path.read_bytes() == b"text"
        assert other.result(30)


def test_a_file_that_another_program_has_open_for_a_moment_is_replaced(tmp_path):
    (path := tmp_path / "file").write_text("old")
    with path.open() as reader, whole_or_nothing(path) as draft:
        draft.write_text("new")
        threading.Timer(0.1, reader.close).start()
    assert [each.read_text() for each in tmp_path.iterdir()] == ["new"]


def test_asking_whether_a_folder_is_writable_leaves_nothing_in_it(tmp_path):
    assert is_writable(tmp_path)
    assert not is_writable(tmp_path / "missing")
    assert not any(tmp_path.iterdir())
