"""From a document to SBML. The XML is written here, as libSBML would round numbers to 15 digits."""

import re
import unicodedata
from collections.abc import Mapping
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from jaxepi.core.symbolic.expression import Node, parse
from jaxepi.core.symbolic.written import TIME
from jaxepi.formats.document.schema import Document
from jaxepi.formats.sbml import schedules, trees
from jaxepi.formats.sbml.annotation import FLOW_KEYS, NAMESPACE, Annotation
from jaxepi.formats.sbml.equations import unused
from jaxepi.formats.sbml.mathml import RELATIONS, SIGNS
from jaxepi.formats.sbml.parsing import MATHML

_SBML = "http://www.sbml.org/sbml/level3/version2/core"
_TIME_SYMBOL = "http://www.sbml.org/sbml/symbols/time"
_TAGS = {
    **{sign: tag for tag, sign in (SIGNS | RELATIONS).items()},
    "negate": "minus",
    "^": "power",
    "log": "ln",
    "sqrt": "root",
}


def write(document: Document) -> str:
    """Compartments become species in amounts, flows reactions, and `let` assignment rules."""
    writer = _SbmlWriter(document)
    for name, start in document["compartments"].items():
        writer.add_species(name, start)
    for name, entry in document.get("parameters", {}).items():
        writer.add_parameter(name, entry if isinstance(entry, dict) else {"value": entry})
    for name, text in document.get("let", {}).items():
        writer.add_rule(name, parse(text).tree)
    for flow in document["flows"]:
        writer.add_reaction(flow)
    return writer.text()


def _as_id(name: str) -> str:
    """Ids are ASCII, so β becomes beta."""

    def spelt(character: str) -> str:
        greek = re.fullmatch(r"GREEK \w+ LETTER (\w+)", unicodedata.name(character, ""))
        return greek[1].lower() if greek else unicodedata.normalize("NFKD", character)[0]

    plain = re.sub(r"\W", "_", "".join(map(spelt, name)), flags=re.ASCII)
    return plain if re.match(r"\D", plain) else f"_{plain}"


def _printable(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)


def _applied(tag: str, *arguments: Element) -> Element:
    element = Element("apply")
    element.extend([Element(tag), *arguments])
    return element


def _without_mod(node: Node) -> Node:
    children = tuple(map(_without_mod, node.children))
    is_mod = node.kind == "apply" and node.value == "mod"
    return trees.modulo(*children) if is_mod else node._replace(children=children)


def _mathml(node: Node, ids: Mapping[str, str]) -> Element:
    if not node.children:
        if node.kind == "number":
            element, text = Element("cn"), np.format_float_positional(node.value, trim="-")
        elif node.value == TIME:
            element, text = Element("csymbol", encoding="text", definitionURL=_TIME_SYMBOL), "time"
        elif node.value in ids:
            element, text = Element("ci"), ids[node.value]
        else:
            return Element(node.value)  # pi
        element.text = text
        return element
    first, *rest = (_mathml(child, ids) for child in node.children)
    if node.kind == "chain":
        for before, sign, operand in zip(("", *node.value), node.value, rest, strict=False):
            if sign == before and sign in "+*":
                first.append(operand)
            else:
                first = _applied(_TAGS[sign], first, operand)
        return first
    if node.value != "if":
        return _applied(_TAGS.get(node.value) or node.value, first, *rest)
    element = Element("piecewise")
    SubElement(element, "piece").extend([rest[0], first])
    SubElement(element, "otherwise").append(rest[1])
    return element


class _SbmlWriter:
    def __init__(self, document: Document) -> None:
        self.species = list(document["compartments"])
        names = [*self.species, *document.get("parameters", ()), *document.get("let", ())]
        self.taken = {TIME, *names}
        self.ids = {n: n if _as_id(n) == n else unused(_as_id(n), self.taken) for n in names}
        self.annotation = Annotation(
            document.get("name", ""),
            [self.ids[name] for name in document["infected"]],
            [self.ids[name] for name in document.get("environment", ())],
            {key: name for name, key in self.ids.items() if key != name},
            {},
            {},
            {},
        )
        kinds = ("Compartments", "Species", "Parameters", "Rules", "Reactions")
        self.lists = {kind: Element(f"listOf{kind}") for kind in kinds}
        self.place = unused("population", self.taken)
        sizes = {"spatialDimensions": "3", "size": "1", "constant": "true"}
        SubElement(self.lists["Compartments"], "compartment", {"id": self.place, **sizes})

    def add_species(self, name: str, start: float) -> None:
        SubElement(
            self.lists["Species"],
            "species",
            id=self.ids[name],
            name=name,
            compartment=self.place,
            initialAmount=repr(start),
            hasOnlySubstanceUnits="true",
            boundaryCondition="false",
            constant="false",
        )

    def add_parameter(self, name: str, entry: Document) -> None:
        key = self.ids[name]
        if limits := {limit: entry[limit] for limit in ("min", "max") if limit in entry}:
            self.annotation.bounds[key] = limits
        if "schedule" not in entry:
            self._declare(name, value=repr(entry["value"]), constant="true")
            return

        def add_number(label: str, value: float) -> str:
            own = unused(f"{key}_{label}", self.taken)
            self.ids[own] = own
            self._declare(own, value=repr(value), constant="true")
            return own

        fields = schedules.each_field(entry, add_number)
        self.annotation.schedules[key] = {"schedule": entry["schedule"], **fields}
        self.add_rule(name, schedules.formula(entry, fields))

    def add_rule(self, name: str, node: Node) -> None:
        self._declare(name, constant="false")
        self._math(SubElement(self.lists["Rules"], "assignmentRule", variable=self.ids[name]), node)

    def add_reaction(self, flow: Document) -> None:
        key, rate = unused(_as_id(flow["name"]), self.taken), parse(flow["rate"]).tree
        self.annotation.flows[key] = {k: flow[k] for k in FLOW_KEYS if k in flow}
        attributes = {"id": key, "name": _printable(flow["name"]), "reversible": "false"}
        reaction = SubElement(self.lists["Reactions"], "reaction", attributes)
        for end, tag in (("from", "listOfReactants"), ("to", "listOfProducts")):
            if end in flow:
                one = {"species": self.ids[flow[end]], "stoichiometry": "1", "constant": "true"}
                SubElement(SubElement(reaction, tag), "speciesReference", one)
        ends = (flow.get("from"), flow.get("to"))
        if modifiers := [name for name in rate.names if name in self.species and name not in ends]:
            SubElement(reaction, "listOfModifiers").extend(
                [Element("modifierSpeciesReference", species=self.ids[name]) for name in modifiers]
            )
        self._math(SubElement(reaction, "kineticLaw"), rate)

    def text(self) -> str:
        root, name = Element("sbml", xmlns=_SBML, level="3", version="2"), self.annotation.name
        key = unused(_as_id(name), self.taken)
        model = SubElement(root, "model", id=key, name=_printable(name))
        note = SubElement(SubElement(model, "annotation"), "jaxepi:model")
        note.set("xmlns:jaxepi", NAMESPACE)
        note.text = self.annotation.text()
        model.extend([part for part in self.lists.values() if len(part)])
        ElementTree.indent(root)
        body = ElementTree.tostring(root, encoding="unicode")
        return f'<?xml version="1.0" encoding="UTF-8"?>\n{body}\n'

    def _declare(self, name: str, **attributes: str) -> None:
        attributes = {"id": self.ids[name], "name": name, **attributes}
        SubElement(self.lists["Parameters"], "parameter", attributes)

    def _math(self, holder: Element, node: Node) -> None:
        trees.checked_size(node := _without_mod(node))
        SubElement(holder, "math", xmlns=MATHML).append(_mathml(node, self.ids))
