"""SBML, translated to and from the document that every model file holds.

On export, compartments become species in amounts, flows become reactions, and `let` formulas become
assignment rules. So does a schedule, with parameters such as `beta_times_0` for its numbers.
`mod(a, b)` is written as `a - b * floor(a / b)`.

The model's annotation `<jaxepi:model xmlns:jaxepi="urn:jaxepi:sbml">` holds the rest as JSON, so
the file comes back as the same model, to the last digit. Other tools need not read it.

- `format`: 1, or 2 if a `steps` schedule has a `period`, or a flow a `batch` or a `reaction`. A
  newer format is refused.
- `name`: the model's name.
- `infected`, `environment`: species ids. `--infected` replaces the first list.
- `names`: by id, each name that cannot be an id, such as `β`.
- `bounds`: by id, a parameter's `min` and `max`.
- `flows`: by reaction id, the flow's `name` and any `infection`, `batch` and `reaction`.
- `schedules`: by id, the kind of schedule and the ids of its numbers. If the rule has been edited
  since, it is read as an ordinary rule.
"""

from collections.abc import Sequence
from pathlib import Path

from jaxepi.core import inputs
from jaxepi.core.errors import InputError
from jaxepi.core.host.files import read_bytes
from jaxepi.core.model import Model
from jaxepi.formats.document import from_document, to_document
from jaxepi.formats.document.schema import DocumentError
from jaxepi.formats.sbml import parsing, writing
from jaxepi.formats.sbml.reading.components import read_components
from jaxepi.formats.sbml.reading.conversion import convert


def read_sbml(path: Path, infected: Sequence[str] | None) -> tuple[Model, inputs.Start]:
    """The model in an SBML file and its starting state."""
    text = parsing.xml_text(read_bytes(path, parsing.MOST_BYTES, "an SBML file"), str(path))
    try:
        # The libSBML document owns the model's memory, so it needs a name while that is read.
        parsed = parsing.parse(text)
        if (model := parsed.getModel()) is None:
            raise InputError("There is no <model> in this file. Is it the right one?")
        return from_document(convert(read_components(model), infected), path.stem)
    except InputError as error:
        place = error.place if isinstance(error, DocumentError) else ()
        where = f", in {place[1]}" if len(place) > 1 and isinstance(place[1], str) else ""
        raise InputError(f"{path}{where}: {error}") from None


def sbml_text(model: Model, init: inputs.Init) -> str:
    """The model as SBML Level 3 Version 2."""
    if model.groups:
        raise InputError(
            f"{model.name} has groups ({', '.join(model.groups)}), which SBML cannot hold. "
            "Save it as .toml."
        )
    document = to_document(model, init)
    if lacking := [key for key in ("stages", "pulses", "triggers") if key in document]:
        raise InputError(
            f"{model.name} has {lacking[0]}, which are not written to SBML. Save it as .toml."
        )
    text = writing.write(document)
    try:
        parsing.parse(text)
    except InputError as error:
        raise InputError(
            f"{model.name} could not be read back from SBML, so save it as .toml. {error}"
        ) from None
    return text
