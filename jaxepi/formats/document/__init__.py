"""A model as plain tables: the form that TOML, SBML, saved fits and stored sweeps all hold."""

from jaxepi.formats.document.reading import from_document
from jaxepi.formats.document.schema import check_format
from jaxepi.formats.document.writing import to_document

__all__ = ["check_format", "from_document", "to_document"]
