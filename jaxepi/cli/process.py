"""Settings that suit a process of its own, and that the library never imposes on a user's."""

import atexit
import contextlib
import ctypes
import gc
import io
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

from jaxepi.core.host import machine

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer

_M_ARENA_MAX = -8


def _cache_folder() -> Path | None:
    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    try:
        folder = Path(home or Path.home() / ".cache") / "jaxepi"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None


class _Pipe(io.FileIO):
    """A reader that leaves early, as `head` does, must not stop files from being written."""

    _failed = False

    def write(self, data: "ReadableBuffer", /) -> int:
        try:
            return memoryview(data).nbytes if self._failed else super().write(data)
        except OSError as error:
            # Anything else, such as a full disk, is raised once and not again at exit.
            self._failed = True
            if isinstance(error, BrokenPipeError):
                return memoryview(data).nbytes
            raise


def _forgiving(stream: TextIO) -> TextIO:
    if not isinstance(stream, io.TextIOWrapper):
        return stream
    if stream in (sys.__stdout__, sys.__stderr__) and not stream.isatty():
        pipe = io.BufferedWriter(_Pipe(stream.fileno(), "w", closefd=False))
        stream = io.TextIOWrapper(pipe, stream.encoding, line_buffering=True)
    # A Greek name must not crash a terminal that cannot show it.
    stream.reconfigure(errors="backslashreplace")
    return stream


def prepare_process() -> None:
    """Call this before JAX is imported. Whatever the user has set stays."""
    # Imports and tracing make millions of lasting objects. Searching them for cycles, as they come
    # and again at exit, would take a sixth of a short command's time.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    os.environ.setdefault("MPLBACKEND", "Agg")
    # Threads slow LAPACK on small matrices, many times over on a busy machine.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Equinox's runtime errors are host callbacks, and JAX caches no program that holds one.
    os.environ.setdefault("EQX_ON_ERROR", "nan")
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ and (folder := _cache_folder()):
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.02")
    machine.runs_only_jaxepi = True
    if sys.platform == "linux" and (limit := machine.address_space()):
        # glibc reserves 64 MB for each thread that allocates, and XLA aborts when none is left.
        with contextlib.suppress(AttributeError):
            ctypes.CDLL(None).mallopt(_M_ARENA_MAX, max(1, limit >> 31))
    sys.stdout, sys.stderr = _forgiving(sys.stdout), _forgiving(sys.stderr)
