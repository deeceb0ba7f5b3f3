"""From libSBML's mathematics to expression trees, with function definitions written out."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Protocol

import libsbml

from jaxepi.core.errors import InputError, unknown_name
from jaxepi.core.symbolic.expression import MAX_NESTING, UNARY_FUNCTIONS, Node
from jaxepi.formats.sbml import trees
from jaxepi.formats.sbml.trees import ONE, ZERO, apply, as_number, binary, choose, number

MOST_PARTS_IN_ALL = 300_000

RELATIONS = {"lt": "<", "leq": "<=", "gt": ">", "geq": ">=", "eq": "=="}
SIGNS = {"plus": "+", "minus": "-", "times": "*", "divide": "/"}

_CONSTANTS = {
    "true": ONE,
    "false": ZERO,
    "pi": number(math.pi),
    "e": number(math.e),
    "time": trees.NOW,
    # The value that SBML Level 3 fixes.
    "avogadro": number(6.02214179e23),
}
# What a piecewise is where none of its pieces applies: a solve that gets there fails.
_UNDEFINED = apply("log", number(-1))


def _hyperbolic(sign: str, x: Node) -> Node:
    return binary(binary(apply("exp", x), sign, apply("exp", apply("negate", x))), "/", number(2))


def _root(degree: Node, x: Node) -> Node:
    return apply("sqrt", x) if degree == number(2) else apply("^", x, binary(ONE, "/", degree))


def _odd(function: str, x: Node, *others: Node) -> Node:
    """`function` of the size of x, with the sign of x: MathML rounds a quotient towards zero."""
    mirrored = apply("negate", apply(function, apply("negate", x), *others))
    return choose(apply("<", x, ZERO), mirrored, apply(function, x, *others))


def _difference(x: Node, y: Node) -> Node:
    """x - y, or the `mod` that this spells out."""
    if y.kind == "chain" and (last := y.children[-1]).value == "floor" and last.children:
        divisor = (last.children[0].children or (ONE,))[-1]
        if binary(x, "-", y) == trees.modulo(x, divisor):
            return apply("mod", x, divisor)
    return binary(x, "-", y)


# Each function by its number of arguments. libSBML fills in the usual base and degree.
_FUNCTIONS: dict[tuple[str, int], Callable[..., Node]] = {
    **{(f, 1): functools.partial(apply, f) for f in UNARY_FUNCTIONS if f not in ("log", "sqrt")},
    ("minus", 1): functools.partial(apply, "negate"),
    ("minus", 2): _difference,
    ("ceiling", 1): lambda x: apply("negate", apply("floor", apply("negate", x))),
    ("quotient", 2): lambda x, y: _odd("floor", binary(x, "/", y)),
    ("rem", 2): lambda x, y: _odd("mod", x, apply("abs", y)),
    ("divide", 2): lambda x, y: binary(x, "/", y),
    ("power", 2): functools.partial(apply, "^"),
    ("root", 2): _root,
    ("ln", 1): functools.partial(apply, "log"),
    ("log", 2): lambda base, x: binary(apply("log", x), "/", apply("log", base)),
    ("sec", 1): lambda x: binary(ONE, "/", apply("cos", x)),
    ("csc", 1): lambda x: binary(ONE, "/", apply("sin", x)),
    ("cot", 1): lambda x: binary(ONE, "/", apply("tan", x)),
    ("sinh", 1): functools.partial(_hyperbolic, "-"),
    ("cosh", 1): functools.partial(_hyperbolic, "+"),
}


# libSBML's node types by their last word: AST_FUNCTION_EXP is "exp".
_KINDS = {v: k.rpartition("_")[2].lower() for k, v in vars(libsbml).items() if k.startswith("AST_")}


def _operands(ast: libsbml.ASTNode) -> list[libsbml.ASTNode]:
    """The children. libSBML nests a long sum or product to the left, which is undone here."""
    later = []
    while _KINDS.get(ast.getType()) in ("plus", "times") and ast.getNumChildren() == 2:
        if ast.getChild(0).getType() != ast.getType():
            break
        later.append(ast.getChild(1))
        ast = ast.getChild(0)
    return [*map(ast.getChild, range(ast.getNumChildren())), *reversed(later)]


def _number(ast: libsbml.ASTNode) -> Node:
    # Through text, 2.09 and -7 give the nearest double to 2.09e-7, which their product does not.
    value = ast.getValue()
    if ast.getExponent() and "e" not in repr(ast.getMantissa()) and math.isfinite(value):
        value = float(f"{ast.getMantissa()!r}e{ast.getExponent()}")
    if not math.isfinite(value):
        raise InputError(f"The number {value} (infinity or notanumber) is not supported.")
    return number(value)


def _logic(kind: str, arguments: list[Node]) -> Node | None:
    if kind in ("and", "or") or (kind == "not" and len(arguments) == 1):
        return apply(kind, *arguments)
    if kind == "implies" and len(arguments) == 2:
        return apply("or", apply("not", arguments[0]), arguments[1])
    if kind == "xor":
        flips = (("*", choose(argument, number(-1), ONE)) for argument in arguments)
        return apply("<", trees.chain(ONE, *flips), ZERO)
    if kind == "piecewise" and arguments:
        result = as_number(arguments[-1]) if len(arguments) % 2 else _UNDEFINED
        for value, condition in reversed(list(zip(arguments[::2], arguments[1::2], strict=False))):
            result = choose(condition, as_number(value), result)
        return result
    return None


def _operation(kind: str, arguments: list[Node]) -> Node:
    if logic := _logic(kind, arguments):
        return logic
    values = [as_number(argument) for argument in arguments]
    if kind in ("plus", "times"):
        first, *rest = values or [ZERO if kind == "plus" else ONE]
        return trees.chain(first, *((SIGNS[kind], value) for value in rest))
    if kind in ("min", "max") and values:
        return apply(kind, *values) if values[1:] else values[0]
    if kind in RELATIONS and values[1:]:
        pairs = [apply(RELATIONS[kind], *pair) for pair in itertools.pairwise(values)]
        return apply("and", *pairs) if pairs[1:] else pairs[0]
    if kind == "neq" and len(values) == 2:
        return apply("not", apply("==", *values))
    if (kind, len(values)) in _FUNCTIONS:
        return _FUNCTIONS[kind, len(values)](*values)
    raise InputError(
        f"The MathML function {kind!r} with {len(values)} argument(s) is not supported. "
        "Write the formula without it."
    )


class _HasMath(Protocol):
    def getMath(self) -> libsbml.ASTNode | None: ...


class MathReader:
    """Reads the formulas of one model."""

    def __init__(self, functions: Mapping[str, libsbml.FunctionDefinition]) -> None:
        self.functions = functions
        self.spent = 0

    def read(
        self, holder: _HasMath | None, scope: Mapping[str, Node], *, condition: bool = False
    ) -> Node:
        """The formula of a rule, a kinetic law or the like. `scope` says what each id means."""
        if holder is None or (ast := holder.getMath()) is None:
            raise InputError("Its formula is missing. Add the <math>.")
        node = self._tree(ast, scope, 0)
        self._spend(node)
        if not condition:
            self._spend(node := as_number(node))
        return node

    def _spend(self, node: Node) -> None:
        self.spent += trees.checked_size(node)
        if self.spent > MOST_PARTS_IN_ALL:
            raise InputError(
                f"With their functions written out, the formulas pass the limit of "
                f"{MOST_PARTS_IN_ALL:,} parts. Give repeated parts assignment rules of their own."
            )

    def _tree(self, ast: libsbml.ASTNode, scope: Mapping[str, Node], depth: int) -> Node:
        if depth > 4 * MAX_NESTING:
            raise InputError(f"{trees.too_large()} A function may not call itself.")
        self.spent += 1
        if ast.isNumber():
            return _number(ast)
        kind = _KINDS.get(ast.getType(), "unknown")
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if kind == "name":
            if ast.getName() not in scope:
                raise unknown_name("id", ast.getName(), scope)
            return scope[ast.getName()]
        arguments = [self._tree(child, scope, depth + 1) for child in _operands(ast)]
        if kind == "function":
            return self._call(ast.getName(), arguments, depth)
        return _operation("rateOf" if kind == "of" else kind, arguments)

    def _call(self, name: str, arguments: list[Node], depth: int) -> Node:
        if name not in self.functions:
            raise unknown_name("function", name, self.functions)
        function = self.functions[name]
        names = [function.getArgument(i).getName() for i in range(function.getNumArguments())]
        if function.getBody() is None or len(names) != len(arguments):
            raise InputError(
                f"The function {name} needs a formula and {len(arguments)} argument(s), to match "
                "its use here."
            )
        node = self._tree(function.getBody(), dict(zip(names, arguments, strict=True)), depth + 1)
        self._spend(node)
        return node
