"""Telling how far a long run has come, on standard error."""

import sys
import time
from typing import Any, Self

_QUIET_SECONDS = 1.0
_LOG_SECONDS = 15.0


class Progress:
    """A bar in a terminal or notebook, or a line now and then in a log. Short runs are quiet."""

    def __init__(self, total: int, done: int, wanted: bool) -> None:
        self._total, self._done, self._wanted = total, done, wanted
        self._next: float | None = None
        self._bar: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.stop()

    def advance(self, members: int) -> None:
        self._done += members
        if self._next is None:
            # Counted from the first chunk, so that compiling alone shows nothing.
            self._next = time.monotonic() + _QUIET_SECONDS
        if self._bar is not None:
            self._bar.update(self._bar.task_ids[0], completed=self._done)
        elif self._wanted and time.monotonic() >= self._next and self._done < 0.9 * self._total:
            self._show()

    def _show(self) -> None:
        from rich import console, progress

        screen = console.Console(stderr=True)
        if screen.is_terminal or screen.is_jupyter:
            columns = (*progress.Progress.get_default_columns(), progress.MofNCompleteColumn())
            self._bar = progress.Progress(
                *columns, console=screen, transient=True, redirect_stdout=False
            )
            self._bar.add_task("sweep", total=self._total, completed=self._done)
            self._bar.start()
        else:
            print(f"sweep: {self._done:,} of {self._total:,} members", file=sys.stderr, flush=True)
            self._next = time.monotonic() + _LOG_SECONDS
