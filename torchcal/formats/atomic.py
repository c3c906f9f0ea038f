"""Writing so that a crash leaves no half-written file and no earlier result is lost."""

import itertools
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torchcal.core.checks import checked_path
from torchcal.core.errors import InputError, note


@contextmanager
def atomic_file(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path, which replaces `path` if the block succeeds."""
    target = checked_path(path, "path")
    if target.is_dir():
        raise InputError(f"{target} is a folder. Give the name of a file to write.")
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary = target.with_name(f".{uuid.uuid4().hex[:8]}-{target.name}")
    try:
        yield temporary
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Write a UTF-8 file whole, or not at all."""
    with atomic_file(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


@contextmanager
def result_folder(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield an empty folder, whose contents move into `path` if the block succeeds.

    Whatever they would replace moves to `path/previous/N` first. Other files stay as they are.
    """
    target = checked_path(path, "path")
    created = [folder for folder in (target, *target.parents) if not folder.exists()]
    staging = target / f".partial-{uuid.uuid4().hex[:8]}"
    try:
        staging.mkdir(parents=True)
    except OSError as error:
        raise InputError(
            f"Cannot write to the folder {target}: {error.strerror}. Choose another folder."
        ) from None
    try:
        yield staging
        _publish(staging, target)
    finally:
        shutil.rmtree(staging, ignore_errors=True)
        if created and not any(target.iterdir()):
            target.rmdir()


def _publish(staging: Path, target: Path) -> None:
    names = sorted(entry.name for entry in staging.iterdir())
    earlier = [name for name in names if os.path.lexists(target / name)]
    if earlier:
        backups = (target / "previous" / str(number) for number in itertools.count(1))
        backup = next(folder for folder in backups if not folder.exists())
        backup.mkdir(parents=True)
        for name in earlier:
            (target / name).rename(backup / name)
        note(f"The earlier result is kept in {backup}")
    for name in names:
        (staging / name).rename(target / name)
