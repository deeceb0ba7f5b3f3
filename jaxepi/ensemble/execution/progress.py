"""Telling how far a long run has come, on standard error."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

_QUIET_SECONDS = 1.0
_LOG_SECONDS = 15.0


@contextlib.contextmanager
def progress_bar(total: int, done: int, unit: str, wanted: bool) -> Iterator[Callable[[int], None]]:
    """Yields a function to call with each number of members that finish.

    It shows a bar in a terminal or notebook, or a line now and then in a log. Short runs are quiet.
    """
    due, bar = None, None

    def advance(members: int) -> None:
        nonlocal done, due, bar
        done += members
        # Counted from the first chunk, so that compiling alone shows nothing.
        due = due or time.monotonic() + _QUIET_SECONDS
        if bar is not None:
            bar.update(bar.task_ids[0], completed=done)
        elif wanted and time.monotonic() >= due and done < 0.9 * total:
            from rich import console, progress

            screen = console.Console(stderr=True)
            if screen.is_terminal or screen.is_jupyter:
                columns = (*progress.Progress.get_default_columns(), progress.MofNCompleteColumn())
                bar = progress.Progress(
                    *columns, console=screen, transient=True, redirect_stdout=False
                )
                bar.add_task("sweep", total=total, completed=done)
                stack.enter_context(bar)
            else:
                print(f"sweep: {done:,} of {total:,} {unit}", file=sys.stderr, flush=True)
                due = time.monotonic() + _LOG_SECONDS

    with contextlib.ExitStack() as stack:
        yield advance
