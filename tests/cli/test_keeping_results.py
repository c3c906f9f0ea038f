"""Nothing that follows the computation may lose its result."""

import errno
import io
import sys
from pathlib import Path

import pytest
import yaml

from torchcal.cli import terminal
from torchcal.cli.commands import inspect
from torchcal.cli.main import main
from torchcal.core.errors import InputError, note, warn
from torchcal.formats import atomic


@pytest.fixture
def command(monkeypatch, tmp_path):
    """Run a command that saves `text`, and then calls `afterwards`."""
    monkeypatch.chdir(tmp_path)

    def start(text, afterwards=lambda: None, *keys):
        def run(config, out):
            for name in ("a.txt", "b.txt"):
                (out.staging / name).write_text(text)
            afterwards()

        monkeypatch.setattr(inspect, "run", run)
        main(["inspect", "file=x", "out=out", *keys])

    return start


def kept():
    return {f.relative_to("out").as_posix(): f.read_text() for f in Path("out").rglob("?.txt")}


def raising(error):
    def action(*arguments):
        raise error

    return action


def chatter():
    terminal.table(["parameter"], [["θ"]])
    note("θ is é")
    warn("θ \udce9")
    print("θ")


def test_a_greek_name_is_printed_under_cp1252(command, monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    monkeypatch.setattr(sys, "stdout", stream)
    monkeypatch.setattr(sys, "stderr", stream)
    command("new", chatter, "variable={θ:1}")
    printed = stream.buffer.getvalue().decode("cp1252")
    assert printed.count(r"\u03b8") == 4 and "is é" in printed
    assert kept() == {"a.txt": "new", "b.txt": "new"}
    assert yaml.safe_load(Path("out/config.yaml").read_bytes())["variable"] == {"θ": 1}


@pytest.mark.parametrize("error", [BrokenPipeError(), OSError(errno.ENOSPC, "full")])
def test_nobody_need_listen(command, monkeypatch, error):
    class Deaf(io.StringIO):
        write = raising(error)

    monkeypatch.setattr(sys, "stdout", Deaf())
    command("new", chatter)
    assert kept() == {"a.txt": "new", "b.txt": "new"}


def test_a_failed_report_loses_neither_the_result_nor_an_earlier_one(command, capsys):
    for text in ("first", "second"):
        with pytest.raises(RuntimeError):
            command(text, raising(RuntimeError("no font")))
    assert (kept()["a.txt"], kept()["unfinished/1/a.txt"]) == ("first", "second")
    assert f"kept in {Path('out/unfinished/1')}" in capsys.readouterr().out


@pytest.mark.parametrize("error", [InputError("bad"), KeyboardInterrupt()])
def test_what_was_finished_before_a_refusal_is_kept_apart(command, error):
    with pytest.raises(SystemExit):
        command("new", raising(error))
    assert kept() == {"unfinished/1/a.txt": "new", "unfinished/1/b.txt": "new"}


@pytest.mark.parametrize("refusals", [2, 99])
def test_an_earlier_file_that_another_program_holds(command, monkeypatch, capsys, refusals):
    command("old")
    replace, left = Path.replace, iter(range(refusals))

    def as_on_windows(source, target):
        if source == Path("out/b.txt") and next(left, None) is not None:
            raise PermissionError(errno.EACCES, "in use")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    monkeypatch.setattr(atomic, "_PAUSES", (0, 0, 0))
    if refusals == 2:
        command("new")
        places = {"": "new", "previous/1/": "old"}
    else:
        with pytest.raises(SystemExit):
            command("new")
        assert "b.txt cannot be replaced" in capsys.readouterr().err
        places = {"": "old", "unfinished/1/": "new"}
    assert kept() == {f"{at}{n}.txt": text for at, text in places.items() for n in "ab"}
