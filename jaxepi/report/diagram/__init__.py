"""The flow diagram of any model.

`content` says what it shows, `layers` and `routing` find the places, and `scene` holds the result,
which `svg`, `tikz` and `figure` each write out.
"""

from pathlib import Path

from matplotlib.axes import Axes

from jaxepi.core.errors import InputError
from jaxepi.core.host import files
from jaxepi.core.model import Model
from jaxepi.report import style
from jaxepi.report.diagram import figure, svg, tikz
from jaxepi.report.diagram.scene import scene_of

_WRITERS = {".svg": svg.as_svg, ".tex": tikz.as_document, ".tikz": tikz.as_picture}


def plot_diagram(model: Model, ax: Axes | None = None) -> Axes:
    """Draw a model's flow diagram: a box for each compartment, and each arrow with its rate.

    Infected compartments are shaded, infections are red and pulses are dashed. Flows between the
    same two compartments are added up. A long rate gets a letter, and is written out underneath
    with the formulas that the rates use. Names such as `beta_H` are set as Greek letters with
    subscripts. A flow that cannot be written as a formula shows its name.

    Args:
        model: Any model. One with groups is drawn as one group sees it.
        ax: Where to draw. By default a new figure, of the diagram's own size.

    >>> import jaxepi as je
    >>> ax = je.plot_diagram(je.models.SEIRS())
    """
    return figure.draw(scene_of(model), ax)


def check_path(path: files.PathLike, *, overwrite: bool) -> str:
    """The ending of `path`, if a diagram can be written there."""
    if (ending := Path(path).suffix.lower()) not in (*_WRITERS, *files.PICTURE_ENDINGS):
        raise InputError(
            f"{path} does not end as a picture does. Use .svg, .pdf or .png, or for TikZ .tex "
            "(a document) or .tikz (the picture alone)."
        )
    files.check_writable(path, overwrite=overwrite)
    return ending


def save_diagram(model: Model, path: files.PathLike, *, overwrite: bool = False) -> None:
    r"""Write the diagram that `plot_diagram` draws, in the format that the name's ending asks for.

    Args:
        model: Any model.
        path: `.svg` keeps its text editable. `.tikz` is a `tikzpicture` to `\input` after
            `\usepackage{tikz}`, and `.tex` is a whole document that holds it. Names in scripts
            other than Latin and Greek need XeLaTeX or LuaLaTeX, and a font. `.pdf` and `.png` are
            drawn by Matplotlib.
        overwrite: Whether to replace a file that is there.
    """
    ending = check_path(path, overwrite=overwrite)
    if ending in _WRITERS:
        text = _WRITERS[ending](scene_of(model))
        files.write_text(path, text, overwrite=overwrite, endings=[ending])
    else:
        style.save(plot_diagram(model), path, overwrite=overwrite)
