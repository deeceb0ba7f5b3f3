"""One writer at a time in a folder.

The lock is the operating system's, so it ends with its process, however that ends. The libraries
for this either leave their file behind or fall back on a lock that outlives a killed process.
"""

import contextlib
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

from jaxepi.core.errors import InputError, SolveError, warn

LOCK = ".jaxepi-lock"

if sys.platform == "win32":
    import msvcrt

    def _take(descriptor: int) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)

else:
    import fcntl

    def _take(descriptor: int) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


@contextlib.contextmanager
def sole_writer(folder: Path) -> Iterator[Callable[[], None]]:
    """Keep other threads and processes out. Yields a check that the folder is still the same."""
    if not os.access(folder, os.W_OK):  # a finished sweep may be kept read-only
        yield lambda: None
        return
    path = folder / LOCK
    with path.open("ab") as file:

        def check() -> None:
            if not (path.exists() and os.path.samestat(path.stat(), os.fstat(file.fileno()))):
                raise SolveError(f"{folder} was moved or deleted during the sweep. Run it again.")

        try:
            _take(file.fileno())
            check()  # the last writer may have removed the file since it was opened here
        except (BlockingIOError, PermissionError, SolveError):
            raise InputError(
                f"Another sweep is writing to {folder}. Wait for it, stop it, or choose another "
                "name."
            ) from None
        except OSError:
            warn(f"The file system of {folder} has no locks. Aim no other sweep at that folder.")
        try:
            yield check
        finally:
            with contextlib.suppress(OSError, SolveError):
                check()
                path.unlink()
