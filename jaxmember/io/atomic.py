"""Writing a file so that it appears whole or not at all."""

from __future__ import annotations

import contextlib
import os
import re
import shutil
import signal
import sys
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from jaxmember.errors import InputError

_PREFIX, _LOCK = ".jaxmember-", ".in-use"


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise `InputError` now if `atomic_write(path)` would fail later."""
    with _explained(path):
        if not _is_stream(Path(path)):
            with _scratch_folder(_target(path).parent):
                pass


@contextlib.contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which becomes `path` if the block succeeds."""
    with _explained(path):
        if _is_stream(Path(path)):
            with _scratch_folder(None) as folder:
                yield (draft := Path(folder, Path(path).name))
                with draft.open("rb") as finished, _open_stream(Path(path)) as stream:
                    shutil.copyfileobj(finished, stream)
            return
        target = _target(path)
        # A private folder beside the target lets the writer create the file, with the usual permissions.
        with _scratch_folder(target.parent) as folder:
            yield (draft := Path(folder, Path(path).name))
            with draft.open("rb+") as finished:
                os.fsync(finished.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)


def _is_stream(path: Path) -> bool:
    """Whether the path is a device, a pipe or an open descriptor, which must be written and not replaced."""
    return _descriptor(path) is not None or (path.exists() and not path.is_file() and not path.is_dir())


def _open_stream(path: Path) -> BinaryIO:
    if (descriptor := _descriptor(path)) is None:
        return path.open("wb")
    # Opened by name, a redirected output would get its own position, and later prints would overwrite it.
    sys.stdout.flush()
    return open(descriptor, "wb", closefd=False)


def _descriptor(path: Path) -> int | None:
    name = os.path.abspath(path)
    numbered = re.fullmatch(r"/(?:dev|proc/self)/fd/([0-9]{1,9})", name)
    return int(numbered[1]) if numbered else {"/dev/stdout": 1, "/dev/stderr": 2}.get(name)


def _target(path: str | os.PathLike[str]) -> Path:
    target = Path(os.path.realpath(path))  # a link goes on pointing at the new file
    if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
        raise InputError(f"Cannot write {path}: it is a folder. Name a file inside it.")
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {path}: there is no folder {Path(path).parent}. Create it first.")
    if target.exists() and not os.access(target, os.W_OK):
        raise InputError(f"Cannot write {path}: the file is read-only. Choose another name.")
    return target


@contextlib.contextmanager
def _scratch_folder(parent: Path | None) -> Iterator[str]:
    """Its lock lasts as long as its process, so the next writer can clear up after one that was killed."""
    for other in parent.glob(f"{_PREFIX}*/{_LOCK}") if parent else ():
        with contextlib.suppress(OSError), other.open("rb+") as lock:
            if _take(lock) and lock.read():  # an empty lock is about to be taken by its owner
                shutil.rmtree(other.parent)
    with (
        tempfile.TemporaryDirectory(prefix=_PREFIX, dir=parent) as folder,
        _removed_if_terminated(folder),
        Path(folder, _LOCK).open("wb", buffering=0) as own,
    ):
        if _take(own):
            own.write(b"taken")
        yield folder


def _take(lock: BinaryIO) -> bool:
    """False if another holds it, or if the system has no such locks."""
    try:
        import fcntl

        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (ImportError, OSError):
        return False
    return True


@contextlib.contextmanager
def _removed_if_terminated(folder: str) -> Iterator[None]:
    """SIGTERM still ends the process at once. A program's own handler is left in place."""

    def terminate(number: int, _: object) -> None:
        shutil.rmtree(folder, ignore_errors=True)
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread() and signal.getsignal(signal.SIGTERM) is signal.SIG_DFL:
            stack.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, terminate))
        yield


@contextlib.contextmanager
def _explained(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise  # the reader of a pipe has had enough, which is nobody's mistake
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}. Choose another place.") from None
