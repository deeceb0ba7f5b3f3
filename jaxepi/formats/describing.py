"""Moved to `formats.document`."""

from jaxepi.formats.document import to_document as to_document
