"""Legends that cover no data. Matplotlib's "best" place is only the one that covers least."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection, QuadMesh
from matplotlib.legend import Legend
from matplotlib.path import Path
from matplotlib.transforms import Bbox

_INSIDE = ("upper right", "upper left", "center right", "lower right", "center left", "lower left")
_INSIDE += ("upper center", "lower center")
# In points. It allows for markers, and for a layout that still shifts a little.
_CLEARANCE = 5
_LONGEST_COLUMN = 10


def _touched(ax: Axes, box: Bbox) -> Iterator[bool]:
    """For each thing drawn, whether it reaches into `box`. Shading at zorder 0 is background."""

    def holds(points: np.ndarray) -> bool:
        return bool(box.count_contains(points))

    def meets(path: Path, *, filled: bool) -> bool:
        return path.intersects_bbox(box, filled=filled)

    for line in ax.lines:
        path = line.get_transform().transform_path(line.get_path())
        is_joined = line.get_linestyle() != "None"
        yield meets(path, filled=False) if is_joined else holds(np.asarray(path.vertices))
    for patch in ax.patches:
        yield patch.zorder > 0 and patch.get_window_extent().overlaps(box)
    for text in ax.texts:
        yield text.get_window_extent().overlaps(box)
    for drawn in ax.collections:
        if isinstance(drawn, QuadMesh):
            yield True
        elif isinstance(drawn, PathCollection):
            yield holds(drawn.get_offset_transform().transform(np.asarray(drawn.get_offsets())))
        else:
            filled = getattr(drawn, "filled", not isinstance(drawn, LineCollection))
            paths = map(drawn.get_transform().transform_path, drawn.get_paths())
            yield any(meets(path, filled=filled) for path in paths)


def _is_clear(ax: Axes, key: Legend) -> bool:
    box = key.get_window_extent()
    fits = ax.bbox.contains(box.x0, box.y0) and ax.bbox.contains(box.x1, box.y1)
    return fits and not any(_touched(ax, box.padded(_CLEARANCE * ax.figure.dpi / 72)))


def _make_room(ax: Axes, key: Legend) -> None:
    """Narrow axes that no layout engine looks after, so the legend takes its room from them."""
    if (spec := ax.get_subplotspec()) is None:
        return
    # From its cell and not its present width, or each further curve would narrow it again.
    whole = spec.get_position(ax.figure.figure)
    if not np.allclose(whole.p0, ax.get_position(original=True).p0):
        return
    share = (key.get_window_extent().x1 - ax.bbox.x1) / ax.figure.bbox.width
    width = max(whole.width - share, whole.width / 2)
    ax.set_position((whole.x0, whole.y0, width, whole.height))
    ax.set_in_layout(True)


def legend(ax: Axes, *entries: Any, beside: bool = False, **options: Any) -> Legend:
    """A legend in a clear part of `ax`, or else, or if `beside`, to the right of it.

    Call it last, once the data, limits and labels are set. `entries` and `options` are those of
    Matplotlib's `legend`.
    """
    count = len(entries[-1] if entries else ax.get_legend_handles_labels()[1])
    columns = 1 + (count - 1) // _LONGEST_COLUMN if count else 1
    options = {"frameon": False, "fontsize": "small", "ncols": columns, **options}
    figure = ax.figure.figure
    engine = figure.get_layout_engine()
    if not beside and ax.name != "3d":
        if (earlier := ax.get_legend()) is not None:
            earlier.remove()
        if engine is not None:
            engine.execute(figure)
        ax.get_xlim()  # Reading a limit brings all of them up to date.
        for wider in (1, 2) if count > 4 else (1,):
            key = ax.legend(*entries, **options | {"ncols": wider * options["ncols"]})
            key.set_in_layout(False)
            for place in _INSIDE:
                key.set_loc(place)
                if _is_clear(ax, key):
                    return key
    key = ax.legend(*entries, loc="upper left", bbox_to_anchor=(1, 1), **options)
    if engine is None:
        _make_room(ax, key)
    return key
