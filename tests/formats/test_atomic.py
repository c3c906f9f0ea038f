import pytest

from torchcal.formats.atomic import atomic_file, result_folder


def test_an_earlier_result_is_kept_and_other_files_are_left_alone(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    for text in ("first", "second", "third"):
        with result_folder(tmp_path) as folder:
            (folder / "result.txt").write_text(text)
    found = {
        file.relative_to(tmp_path).as_posix(): file.read_text() for file in tmp_path.rglob("*.txt")
    }
    assert found == {
        "notes.txt": "mine",
        "result.txt": "third",
        "previous/1/result.txt": "first",
        "previous/2/result.txt": "second",
    }


def test_a_failure_leaves_nothing_behind(tmp_path):
    (tmp_path / "file").write_text("old")
    with pytest.raises(KeyboardInterrupt), result_folder(tmp_path / "new") as folder:
        (folder / "half").write_text("half")
        raise KeyboardInterrupt
    with pytest.raises(KeyboardInterrupt), atomic_file(tmp_path / "file") as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("file", "old")]
