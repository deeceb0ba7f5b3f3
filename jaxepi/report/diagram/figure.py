"""The diagram on Matplotlib's axes."""

from matplotlib.axes import Axes
from matplotlib.patches import FancyBboxPatch, PathPatch, Polygon
from matplotlib.path import Path

from jaxepi.report import style
from jaxepi.report.diagram import tex
from jaxepi.report.diagram.scene import ROUNDING, TINT, Scene, Text, colour_of

_MOST_INCHES = 40


def _xy(points: list[complex] | tuple[complex, ...]) -> list[tuple[float, float]]:
    return [(point.real, point.imag) for point in points]


def _write(ax: Axes, text: Text, scale: float) -> None:
    first = text.line[0]
    is_plain = len(text.line) == 1
    content = first.text if is_plain else tex.mathematics(text.line, _in_mathtext)
    ax.text(
        text.anchor.real,
        text.anchor.imag,
        content,
        size=text.size * scale,
        color=text.colour,
        ha="left" if text.is_flush else "center",
        family=["STIXGeneral", "sans-serif"],
        style="italic" if is_plain and first.kind == "symbol" else "normal",
        math_fontfamily="stix",
        parse_math=not is_plain,
        usetex=False,
        in_layout=False,
    )


def _in_mathtext(sign: str) -> str:
    return {"^": "ˆ", "~": r"\sim ", '"': "″", "`": "‘"}.get(sign, sign)


def draw(scene: Scene, ax: Axes | None) -> Axes:
    """On new axes at its own size, or on the user's with its type scaled to fit."""
    low, high = scene.frame.centre - scene.frame.half, scene.frame.centre + scene.frame.half
    size = (high - low) / 72
    if ax is None:
        shown = size * min(1, _MOST_INCHES / max(size.real, size.imag))
        figure, (ax,) = style.panels(size=(shown.real, shown.imag))
        figure.set_layout_engine("none")
        ax.set_position((0, 0, 1, 1))
    room = [side / ax.figure.dpi for side in ax.bbox.size]
    scale = min(room[0] / size.real, room[1] / size.imag)
    ax.set(xlim=(low.real, high.real), ylim=(high.imag, low.imag), aspect="equal")
    ax.axis("off")
    for one, (centre, half) in scene.compartments:
        box = FancyBboxPatch(
            _xy([centre - half])[0],
            2 * half.real,
            2 * half.imag,
            boxstyle=f"round,pad=0,rounding_size={ROUNDING}",
            facecolor=(one.colour, TINT) if one.is_infected else "white",
            edgecolor=one.colour,
            linewidth=1.3 * scale,
            linestyle="--" if one.is_environment else "-",
        )
        ax.add_artist(box)
    for arrow, route, _ in scene.arrows:
        (shaft, head), colour = route.with_head(), colour_of(arrow)
        points = [shaft[0][0], *(point for curve in shaft for point in curve[1:])]
        path = Path(_xy(points), [Path.MOVETO] + [Path.CURVE4] * (len(points) - 1))
        dashes = "--" if arrow.is_pulse else "-"
        ax.add_artist(PathPatch(path, fill=False, color=colour, lw=0.9 * scale, ls=dashes))
        ax.add_artist(Polygon(_xy(head), color=colour, linewidth=0))
    for text in scene.texts:
        _write(ax, text, scale)
    return ax
