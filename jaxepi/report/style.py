"""What every figure shares."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import ScalarFormatter

from jaxepi.core.errors import InputError
from jaxepi.core.host.files import PathLike, atomic_path
from jaxepi.report.legends import legend as legend

# Okabe and Ito's colours, with a wine red for their yellow, which is faint on white. They stay
# apart under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#000000", "#882255")
DASHES = ("-", "--", ":", "-.")
INK, GREY = "#222222", "#8A8A8A"
# The first compartment with one of these initials has the same colour in every model.
_INITIALS = "SIRE"
SIZE = (6.4, 4.0)


def plain(text: object) -> str:
    """A user's text, for Matplotlib neither to typeset as mathematics nor to drop from a legend."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def line_style(index: int) -> dict[str, Any]:
    """The look of the `index`th line: a colour, and dashes once the colours run out."""
    round_, position = divmod(index, len(COLOURS))
    return {"color": COLOURS[position], "linestyle": DASHES[round_ % len(DASHES)]}


def compartment_style(compartments: Sequence[str], name: str) -> dict[str, Any]:
    """The look of one of a model's reported `compartments`, the same in every figure."""
    places = {}
    for place, initial in enumerate(_INITIALS):
        if alike := [one for one in compartments if one[0].upper() == initial]:
            places[initial if initial in alike else alike[0]] = place
    free = itertools.filterfalse(set(places.values()).__contains__, itertools.count())
    places |= dict(zip([one for one in compartments if one not in places], free, strict=False))
    return line_style(places[name])


def unused(ax: Axes, wanted: dict[str, Any]) -> dict[str, Any]:
    """`wanted`, unless a line on `ax` has that look: then other dashes, and then other colours."""
    taken = [{"color": line.get_color(), "linestyle": line.get_linestyle()} for line in ax.lines]
    looks = [wanted, *(wanted | {"linestyle": dashes} for dashes in DASHES)]
    looks += map(line_style, range(len(COLOURS) * len(DASHES)))
    return next((look for look in looks if look not in taken), wanted)


def tidy(ax: Axes) -> Axes:
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(alpha=0.25, linewidth=0.6)
    ax.set_axisbelow(True)
    # ×10⁷ in place of 1e7, and no offset that the reader would have to add.
    for axis in (ax.xaxis, ax.yaxis):
        if isinstance(numbers := axis.get_major_formatter(), ScalarFormatter):
            numbers.set_useMathText(True)
            numbers.set_useOffset(False)
    return ax


def upright(ax: Axes) -> Axes:
    """Stand a short label of the y axis upright. On its side, an I looks like a dash."""
    if len(ax.get_ylabel()) <= 2 and ax.name != "3d":
        ax.yaxis.label.set(rotation=0, ha="right", va="center")
    return ax


def panels(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = SIZE, **options: Any
) -> tuple[Figure, list[Axes]]:
    """A new figure of panels of `size` each, and its axes row by row."""
    figsize = (size[0] * columns, size[1] * rows)
    figure, grid = plt.subplots(
        rows, columns, figsize=figsize, layout="constrained", squeeze=False, **options
    )
    return figure, [tidy(ax) for ax in grid.flat]


def axes(ax: Axes | None) -> Axes:
    """The user's axes, or new ones."""
    return panels()[1][0] if ax is None else ax


def save(drawn: Axes | Figure, path: PathLike, *, overwrite: bool) -> None:
    """Write a figure, or the figure that holds some axes, atomically. Then close it."""
    figure = cast(Figure, drawn.figure)
    kinds = figure.canvas.get_supported_filetypes()
    try:
        if Path(path).suffix.lower().lstrip(".") not in kinds:
            raise InputError(f"{path} does not end as a picture does. Use .png, .svg or .pdf.")
        # Journals refuse the Type 3 fonts that Matplotlib embeds by default.
        fonts = plt.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42})
        with atomic_path(path, overwrite=overwrite) as scratch, fonts:
            figure.savefig(scratch, dpi=200)
    finally:
        plt.close(figure)
