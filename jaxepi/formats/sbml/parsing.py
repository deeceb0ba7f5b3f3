"""From bytes to a libSBML document, screened first so that libSBML meets nothing unbounded."""

import contextlib
import math
import re
from xml.parsers import expat

import libsbml

from jaxepi.core.errors import InputError
from jaxepi.core.host.text import decode, marked_encoding
from jaxepi.formats.sbml.trees import MOST_PARTS

MOST_BYTES = 10_000_000
MOST_DEPTH = 200
MATHML = "http://www.w3.org/1998/Math/MathML"

# Faults in notes, annotations, metaids and ontology terms, which do not touch the equations.
_HARMLESS = {*range(10307, 10310), *range(10401, 10405), *range(10801, 10806)}
# Packages that change the equations, even in a file that says they are not required.
_MATHEMATICAL = ("arrays", "comp", "distrib", "dyn", "multi", "qual", "spatial")
# Level 2 has no packages, but tools leave those of Level 3 in it, such as a diagram's layout.
_LEFT_OVER = re.compile(r"L3 package '\w+' cannot be used|Attribute '\w+:\w+' is not part of")


def xml_text(data: bytes, source: str) -> str:
    """The text, in the encoding that its byte-order mark or else its declaration gives."""
    declared = re.match(rb"""\s*<\?xml[^>]{0,100}?encoding\s*=\s*["']([\w.-]+)""", data)
    if declared and not marked_encoding(data) and not declared[1].lower().startswith(b"utf"):
        with contextlib.suppress(LookupError, UnicodeError):
            data = data.decode(declared[1].decode()).encode()
    return decode(data, source)


def parse(text: str) -> libsbml.SBMLDocument:
    """A libSBML document with no error that bears on the equations."""
    # The old declaration no longer describes the text. Its lines stay, for the messages.
    old = re.match(r"\s*<\?xml\s[^>]*\?>", text)
    body = "\n" * old[0].count("\n") + text[old.end() :] if old else text
    text = f'<?xml version="1.0" encoding="UTF-8"?>{body}'
    _Screen().run(text)
    document = libsbml.readSBMLFromString(text)
    for error in map(document.getError, range(document.getNumErrors())):
        matters = error.getPackage() in ("", "core") and error.getErrorId() not in _HARMLESS
        detail = error.getMessage().strip().split("\n")[-1].strip()[:300]
        if error.isFatal() or (error.isError() and matters and not _LEFT_OVER.search(detail)):
            raise InputError(
                f"Line {error.getLine()} is not valid SBML. {error.getShortMessage()}: {detail}"
            )
    return document


class _Screen:
    def __init__(self) -> None:
        self.parser = expat.ParserCreate(namespace_separator=" ")
        self.depth = 0
        self.parts = 0
        # The depth at which the notes or the annotation that is being read began.
        self.aside = math.inf

    def run(self, text: str) -> None:
        # Entities can be declared only inside a DOCTYPE, so this stops before the first.
        self.parser.StartDoctypeDeclHandler = self.doctype
        self.parser.StartElementHandler = self.enter
        self.parser.EndElementHandler = self.leave
        try:
            self.parser.Parse(text, True)
        except expat.ExpatError as error:
            raise InputError(
                f"Line {error.lineno} is not valid XML: {expat.ErrorString(error.code)}. "
                "Download or export the file again."
            ) from None

    def doctype(self, *_: object) -> None:
        raise InputError(
            "DOCTYPE and entity declarations are not read, and SBML needs none. Remove the "
            "<!DOCTYPE>, or if this is a web page, download the model itself."
        )

    def enter(self, tag: str, attributes: dict[str, str]) -> None:
        space, _, name = tag.rpartition(" ")
        if self.depth == 0:
            _check_root(name, attributes)
        self.depth += 1
        if name in ("annotation", "notes"):
            self.aside = min(self.aside, self.depth)
        if self.depth < self.aside:
            for key in (tag, *attributes):
                if (package := _package(key)) in _MATHEMATICAL:
                    raise _unsupported(package)
        self.parts = 0 if tag == f"{MATHML} math" else self.parts + (space == MATHML)
        line = self.parser.CurrentLineNumber
        if self.depth > MOST_DEPTH:
            raise InputError(f"Elements nest more than {MOST_DEPTH} deep at line {line}.")
        if self.parts > MOST_PARTS:
            raise InputError(
                f"The formula at line {line} has more than {MOST_PARTS:,} parts. Split it up."
            )

    def leave(self, _: str) -> None:
        self.aside = math.inf if self.depth == self.aside else self.aside
        self.depth -= 1


def _check_root(name: str, attributes: dict[str, str]) -> None:
    if name != "sbml":
        raise InputError(f"This is <{name[:40]}>, not SBML. Export the model as SBML.")
    if attributes.get("level", "").strip() == "1":
        raise InputError("SBML Level 1 is not supported. Convert the file to Level 2 or 3.")
    for key, value in attributes.items():
        if key.endswith(" required") and value.strip() in ("true", "1"):
            raise _unsupported(_package(key))


def _package(name: str) -> str:
    """The package of an element or attribute, which expat names as "namespace name"."""
    space = name.rpartition(" ")[0]
    return found[1] if (found := re.search(r"/(\w+)/version\d+$", space)) else space


def _unsupported(package: str) -> InputError:
    return InputError(
        f"The SBML package {package!r} is required by this file and is not supported. "
        "Export the model as core SBML, without packages."
    )
