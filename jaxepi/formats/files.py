"""Opening and saving model files."""

from collections.abc import Sequence
from pathlib import Path
from types import ModuleType

from jaxepi.core import inputs
from jaxepi.core.errors import InputError, require_extra
from jaxepi.core.host.files import MODEL_ENDINGS, PathLike, read_bytes, write_text
from jaxepi.core.host.text import decode
from jaxepi.core.model import Model
from jaxepi.formats import toml
from jaxepi.formats.document import from_document, to_document
from jaxepi.formats.document.schema import Document, typed

MOST_BYTES = 2_000_000
SBML_ENDINGS = (".xml", ".sbml")


def _sbml() -> ModuleType:
    """The SBML package, which needs libSBML as soon as it is imported."""
    require_extra("libsbml", "sbml")
    from jaxepi.formats import sbml

    return sbml


def _read_toml(path: Path) -> tuple[str, Document]:
    text = decode(read_bytes(path, MOST_BYTES, "a model file"), str(path))
    return text, toml.parse(text, str(path))


def fit_table(path: PathLike) -> Document:
    """The [fit] table of a model file, unchecked. It is empty if there is none."""
    if (path := Path(path)).suffix.lower() in SBML_ENDINGS:
        return {}
    return typed(_read_toml(path)[1], "fit", dict, {})


def load_model(
    path: PathLike, *, infected: Sequence[str] | None = None
) -> tuple[Model, inputs.Start]:
    """Read a TOML or SBML file into a model and its starting state. Nothing in it is executed.

    Args:
        path: The file. One that ends in .xml or .sbml is SBML, and any other is TOML.
        infected: The infected compartments, which SBML does not mark. For TOML this replaces the
            file's own list.
    """
    path = Path(path)
    infected = [infected] if isinstance(infected, str) else infected
    if path.suffix.lower() in SBML_ENDINGS:
        return _sbml().read_sbml(path, infected)
    text, document = _read_toml(path)
    if infected is not None:
        document["infected"] = list(infected)
    try:
        return from_document(document, path.stem)
    except InputError as error:
        place = getattr(error, "place", ())
        is_argument = infected is not None and place == ("infected",)
        line = None if is_argument else toml.line_of(place, text)
        raise toml.on_line(str(error), text, line, str(path)) from None


def save_model(model: Model, init: inputs.Init, path: PathLike, *, overwrite: bool = False) -> None:
    """Write any model whose flows are arithmetic as TOML, or as SBML if `path` ends in .xml.

    Args:
        model: The model, with its parameters, schedules and groups. SBML cannot hold groups.
        init: The starting value of each compartment.
        path: The file, which is written whole or not at all.
        overwrite: Whether a file that is there may be replaced.
    """
    is_sbml = Path(path).suffix.lower() in SBML_ENDINGS
    text = _sbml().sbml_text(model, init) if is_sbml else toml.dumps(to_document(model, init))
    write_text(path, text, overwrite=overwrite, endings=MODEL_ENDINGS)
