"""Keeping compiled programs from one process to the next. Whatever goes wrong here costs only time.

JAX's own cache spares any program its compilation. The shelf also spares the tracing, for the programs of `track`.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import pickle
import platform
import re
import tempfile
import warnings
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jaxlib
import platformdirs
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from jaxmember import compilation

MAX_BYTES = 2**29
_FOLDERS = "compiled-" + 16 * "[0-9a-f]"
_JAX_COMPLAINT = r"Error (reading|writing) persistent compilation cache entry for '([\w.-]*)"
_LIBRARY_CALL = r"custom_call @(?!mhlo\.|xla\.sdy\.|Sharding|SPMD)"
"""To anything but XLA itself. JAX may set a library such as LAPACK up only as it lowers a call, which a program from
the shelf skips, and the process would then crash."""


def enable_cache() -> None:
    """Keep compiled programs on disk, in the command line's folder, so that later processes need not compile them.

    It turns on JAX's persistent cache, which holds for all that the process compiles. It does nothing if that
    cache has a folder already, or if the environment has `JAXMEMBER_CACHE=off`.
    """
    # No shelf: it knows a class by its name, and so would miss a change to a user's own.
    if not jax.config.values["jax_compilation_cache_dir"] and (folder := _open_folder()):
        trim(folder.parent, MAX_BYTES)
        for name, value in _jax_cache_settings(folder).items():
            jax.config.update(name, value)
        reset_cache()


@contextlib.contextmanager
def keeping_programs() -> Iterator[None]:
    """JAX's cache and the shelf, for the length of a command."""
    if (folder := _open_folder()) is None:
        yield
        return
    token = compilation.shelf.set(Shelf(folder))
    try:
        with contextlib.nullcontext() if jax.config.values["jax_compilation_cache_dir"] else _as_jax_cache(folder):
            yield
    finally:
        compilation.shelf.reset(token)
        trim(folder.parent, MAX_BYTES)


class Shelf:
    def __init__(self, folder: Path) -> None:
        self._folder, self._loaded = folder, dict[Any, Callable[..., Any]]()

    def fetch(self, call: Any, lower: Callable[[], jax.stages.Lowered]) -> Callable[..., Any]:
        if call not in self._loaded:
            self._loaded[call] = self._from_disk(call, lower)
        return self._loaded[call]

    def _from_disk(self, call: Any, lower: Callable[[], jax.stages.Lowered]) -> Callable[..., Any]:
        try:
            path = self._folder / f"{_digest(pickle.dumps((call, _circumstances())))}.program"
        except (pickle.PicklingError, AttributeError, TypeError):  # it names devices, or a function without a name
            return lower().compile()
        # The checksum of zlib finds any damage before the program is loaded.
        with contextlib.suppress(Exception):
            code, takes, gives = pickle.loads(zlib.decompress(path.read_bytes()))
            program = serialize_executable.deserialize_and_load(code, takes, gives, None, jax.local_devices()[:1])
            with contextlib.suppress(OSError):
                os.utime(path)
            return program
        lowered = lower()
        if re.search(_LIBRARY_CALL, lowered.as_text()):
            return lowered.compile()
        # A program that came from JAX's cache would be stored without its kernels.
        with compilation.configured(jax_enable_compilation_cache=False):
            reset_cache()
            try:
                program = lowered.compile()
            finally:
                reset_cache()
        with contextlib.suppress(Exception):
            packed = zlib.compress(pickle.dumps(serialize_executable.serialize(program)), 1)
            with tempfile.NamedTemporaryFile(dir=self._folder, delete=False) as draft:
                draft.write(packed)
            os.replace(draft.name, path)
        return program


def trim(root: Path, max_bytes: int) -> None:
    """Delete the programs that were used longest ago. Nothing else in `root` is touched."""
    files = []
    for folder in root.glob(_FOLDERS):
        for path in folder.rglob("*"):
            with contextlib.suppress(OSError):  # another process may be trimming too
                if path.is_file():
                    about = path.stat()
                    files.append((max(about.st_atime, about.st_mtime), about.st_size, path))
    for _, size, path in sorted(files, reverse=True):
        if (max_bytes := max_bytes - size) < 0:
            with contextlib.suppress(OSError):
                path.unlink()


def _open_folder() -> Path | None:
    """One for each kind of processor, since a cluster's machines may share a home."""
    chosen, of_jax = os.environ.get("JAXMEMBER_CACHE"), jax.config.values["jax_compilation_cache_dir"]
    if chosen == "off" or not jax.config.values["jax_enable_compilation_cache"]:
        return None
    if not chosen and of_jax and "://" not in of_jax:
        chosen = os.path.join(of_jax, "jaxmember")
    try:
        root = Path(chosen or platformdirs.user_cache_dir("jaxmember", appauthor=False))
        folder = root / f"compiled-{_digest(_processor().encode())[:16]}"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        about = folder.stat()
    except (OSError, RuntimeError):  # or there is no home
        return None
    # Whoever can write a program there could run it as this user.
    private = not hasattr(os, "getuid") or (about.st_uid == os.getuid() and not about.st_mode & 0o022)
    return folder if private else None


def _jax_cache_settings(folder: Path) -> dict[str, Any]:
    return {"jax_compilation_cache_dir": str(folder), "jax_persistent_cache_min_compile_time_secs": 0}


@contextlib.contextmanager
def _as_jax_cache(folder: Path) -> Iterator[None]:
    """JAX warns of a damaged entry and never replaces it. Here it is deleted without a word."""
    show = warnings.showwarning

    def mend_or_show(message: Warning | str, *where: Any, **more: Any) -> None:
        if not (complaint := re.match(_JAX_COMPLAINT, str(message))):
            return show(message, *where, **more)
        for path in folder.glob(f"{complaint[2]}*-cache"):
            with contextlib.suppress(OSError):
                path.unlink()

    with warnings.catch_warnings(), compilation.configured(**_jax_cache_settings(folder)):
        warnings.filterwarnings("always", _JAX_COMPLAINT)
        warnings.showwarning = mend_or_show
        reset_cache()
        try:
            yield
        finally:
            reset_cache()


def _circumstances() -> str:
    """All that a program depends on besides its call: this library's code, JAX's release and settings, the device."""
    package, device = Path(compilation.__file__).parent, jax.local_devices()[0]
    code = _digest(b"".join(path.read_bytes() for path in sorted(package.rglob("*.py"))))
    settings = sorted(jax.config.values.items()), os.environ.get("XLA_FLAGS")
    return repr(
        (code, jax.__version__, jaxlib.__version__, settings, device.device_kind, device.client.platform_version)
    )


def _processor() -> str:
    with contextlib.suppress(OSError), open("/proc/cpuinfo", encoding="utf-8") as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    return f"{platform.node()} {platform.machine()}"


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
