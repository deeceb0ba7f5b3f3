"""What the user asked of the reader."""

import dataclasses

from jaxepi.data.formulas import likely_names


@dataclasses.dataclass(frozen=True)
class Request:
    """The arguments of `read_cases` that choose among the cells, checked and as text."""

    columns: list[str]
    time: list[str]
    where: dict[str, list[str]]
    by: str | None
    start: object
    end: object
    date_order: str | None
    weeks: str | None
    per: str | None
    replicates: bool

    @property
    def selectors(self) -> list[str]:
        """The columns that choose rows."""
        return [*self.where, *([] if self.by is None else [self.by])]

    @property
    def names(self) -> list[str]:
        """Names and labels that the file should hold. They help find its header and encoding."""
        asked = [name for text in (*self.columns, *self.time) for name in likely_names(text)]
        return [*asked, *self.selectors, *(v for labels in self.where.values() for v in labels)]
