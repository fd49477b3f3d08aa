"""Writing files so that none is ever half there, and those of one result never come from two."""

import os
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

from pyro_sealion._support.messages import advice

_PATIENCE = 10  # seconds; a lock is held only while files are renamed


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A temporary path to write to, which takes the place of `path` once it is whole and on the disk."""
    with replacing_together([Path(path)]) as (draft,):
        yield draft


@contextmanager
def replacing_together(paths: Sequence[Path], force: bool = True) -> Iterator[list[Path]]:
    """As `replacing`, for the files of one folder. Without `force`, it fails if any exists, before or by the end."""
    paths = [path.expanduser().resolve() for path in paths]
    _require_free(paths, force)
    drafts = [path.with_name(f".{uuid.uuid4().hex}.part") for path in paths]
    try:
        for path in paths:
            path.parent.mkdir(parents=True, exist_ok=True)
        yield drafts
        for draft in drafts:
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
        with _locked(paths[0].parent) if len(paths) > force else nullcontext():
            _require_free(paths, force)
            for draft, path in zip(drafts, paths, strict=True):
                draft.replace(path)
    except OSError as error:
        if error.errno and str(error.filename or ".part").endswith(".part"):
            error.filename = str(paths[0])
        raise
    finally:
        for draft in drafts:
            with suppress(OSError):
                draft.unlink()


def _require_free(paths: Sequence[Path], force: bool) -> None:
    for path in paths:
        if path.is_dir():
            raise IsADirectoryError(f"{path} is a folder; give the name of a file.")
        if path.exists() and not force:
            raise FileExistsError(advice("{} already exists. Choose another place, or <set force=True>.", path))


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    lock, deadline = folder / ".sealion.lock", time.monotonic() + _PATIENCE
    while time.monotonic() < deadline:  # past which it is the lock of a process that died
        with suppress(FileExistsError):
            lock.touch(exist_ok=False)
            break
        time.sleep(0.01)
    try:
        yield
    finally:
        lock.unlink(missing_ok=True)
