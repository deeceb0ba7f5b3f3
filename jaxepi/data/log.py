"""What the reader tells the user about one file or region."""

import dataclasses
from collections.abc import Iterable

from jaxepi.core import errors


@dataclasses.dataclass
class Log:
    """Notes and warnings about `place`. They end up in `Cases`, and so reach a fit.

    Warnings wait until the result is known, so a sheet that was only tried raises none.
    `notes` maps each sentence to whether it is an assumption that bears on the numbers.
    """

    place: str
    notes: dict[str, bool] = dataclasses.field(default_factory=dict)
    warnings: list[str] = dataclasses.field(default_factory=list)

    def note(self, text: str, *, assumed: bool = False) -> None:
        self.notes[text] = assumed

    def warn(self, text: str) -> None:
        self.warnings.append(f"{self.place}: {text}")

    def error(self, text: str) -> errors.InputError:
        return errors.InputError(f"{self.place}: {text}")


def raise_warnings(messages: Iterable[str]) -> None:
    for message in dict.fromkeys(messages):
        errors.warn(message)


def option(name: str) -> str:
    """An option as both kinds of user write it: "--date-order (date_order= in Python)"."""
    return f"--{name.replace('_', '-')} ({name}= in Python)"
