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
            _swap(drafts, paths)
    except OSError as error:
        if error.errno and str(error.filename or ".part").endswith(".part"):
            meant = dict(zip(map(str, drafts), paths, strict=True))
            error.filename = str(meant.get(str(error.filename), paths[0]))
        raise
    finally:
        for draft in drafts:
            with suppress(OSError):
                draft.unlink()


def _swap(drafts: Sequence[Path], paths: Sequence[Path]) -> None:
    """Give every draft its name, or leave every file as it was. Windows will not rename a file that is open.

    All the old files go aside before a new one comes. The first is the first to go and the last to come, so that even
    a process that is killed leaves no set that passes for whole.
    """
    old = [path for path in paths if path.exists()] if len(paths) > 1 else []
    aside = [path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.old") for path in old]
    moves = [*zip(old, aside, strict=True), *zip(reversed(drafts), reversed(paths), strict=True)]
    begun = []
    try:
        for source, target in moves:
            begun.append((source, target))
            _rename(source, target, named=source if source in old else target)
    except BaseException:
        for source, target in reversed(begun) if len(paths) > 1 else ():
            if not source.exists():
                with suppress(OSError):
                    target.replace(source)
        raise
    for path in aside:
        with suppress(OSError):
            path.unlink()


def _rename(source: Path, target: Path, named: Path) -> None:
    """An error names the user's own file, and not a temporary one."""
    try:
        source.replace(target)
    except PermissionError as error:
        reason = f"{error.strerror}. No file was replaced. If another program has this one open, close it"
        raise PermissionError(error.errno, reason, str(named)) from None
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(named)) from None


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
