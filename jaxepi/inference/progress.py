"""Telling how a long fit is going, on standard error."""

import sys
import time
from typing import Self

_QUIET_SECONDS = 10.0
_LOG_SECONDS = 15.0


class StatusLine:
    """Call it with the news. A terminal gets one line that changes, and a log a line now and then.

    Fits that end within ten seconds show nothing.
    """

    def __init__(self, task: str, wanted: bool) -> None:
        self._task, self._wanted, self._width = task, wanted, 0
        self._start = time.monotonic()
        self._next = self._start + _QUIET_SECONDS

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._width:
            print(" " * self._width, end="\r", file=sys.stderr, flush=True)

    def __call__(self, news: str) -> None:
        if not self._wanted or (now := time.monotonic()) < self._next:
            return
        line = f"{self._task}: {news} ({now - self._start:.0f} s)"
        if sys.stderr.isatty():
            self._width = max(self._width, len(line))
            print(line.ljust(self._width), end="\r", file=sys.stderr, flush=True)
        else:
            print(line, file=sys.stderr, flush=True)
            self._next = now + _LOG_SECONDS
