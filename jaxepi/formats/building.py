"""Moved to `formats.document`."""

from jaxepi.formats.document import from_document as from_document
