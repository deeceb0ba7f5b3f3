"""Expression trees as text that parses back to the same arithmetic."""

from collections.abc import Mapping

from jaxepi.core.symbolic.expression import COMPARISONS, Node

# How tightly each form binds. An operand that binds more loosely than its place asks is bracketed.
_SUM, _PRODUCT, _SIGNED, _POWER, _ATOM = range(5)


def as_text(node: Node, names: Mapping[Node, str] | None = None) -> str:
    """Write `node` out. Parts of it that are in `names` appear under their name."""

    def operand(node: Node, least: int) -> str:
        text, binding = written(node)
        return text if binding >= least else f"({text})"

    def written(node: Node) -> tuple[str, int]:
        if names and node in names:
            return names[node], _ATOM
        if node.kind == "name":
            return node.value, _ATOM
        if node.kind == "number":
            return repr(node.value).removesuffix(".0"), _SIGNED if repr(node.value)[
                0
            ] == "-" else _ATOM
        first, *rest = node.children
        if node.kind == "chain":
            level = _SUM if node.value[0] in "+-" else _PRODUCT
            tail = (
                f" {s} {operand(child, level + 1)}"
                for s, child in zip(node.value, rest, strict=True)
            )
            return operand(first, level) + "".join(tail), level
        if node.value == "negate":
            return f"-{operand(first, _SIGNED)}", _SIGNED
        if node.value == "^":
            return f"{operand(first, _ATOM)}^{operand(rest[0], _SIGNED)}", _POWER
        arguments = [operand(child, _SUM) for child in node.children]
        if node.value in COMPARISONS:
            return f" {node.value} ".join(arguments), _SUM
        return f"{node.value}({', '.join(arguments)})", _ATOM

    return written(node)[0]
