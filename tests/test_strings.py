"""Names held in strings, which no linter follows, still lead somewhere."""

import ast
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import pytest

from jaxepi.cli.app import COMMANDS

ROOT = Path(__file__).parents[1]
NODES = [
    (path.relative_to(ROOT).as_posix(), node)
    for path in sorted(ROOT.glob("jaxepi/**/*.py"))
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
]


def calls(node, name):
    return isinstance(node, ast.Call) and ast.unparse(node.func).rpartition(".")[2] == name


def test_each_call_up_to_report_fits_a_function_there():
    # A lookup that is not called on the spot has no arguments to check, so only its name is.
    made = {node.func: node for _, node in NODES if isinstance(node, ast.Call)}
    lookups = [node for _, node in NODES if calls(node, "shown_by")]
    assert lookups
    for lookup in lookups:
        module, name = map(ast.literal_eval, lookup.args)
        signature = inspect.signature(pkgutil.resolve_name(f"jaxepi.report.{module}:{name}"))
        if call := made.get(lookup):
            try:
                signature.bind(*call.args, **{word.arg: None for word in call.keywords if word.arg})
            except TypeError as error:
                pytest.fail(f"{ast.unparse(call)} does not fit {name}{signature}: {error}")


def test_each_module_named_in_a_string_exists():
    texts = {node.value for _, node in NODES if isinstance(node, ast.Constant)}
    names = [text for text in texts if re.fullmatch(r"jaxepi(\.\w+)+", str(text))]
    assert names
    for name in names:
        pkgutil.resolve_name(name)
    for command in COMMANDS:
        assert callable(importlib.import_module(f"jaxepi.cli.{command}").command)


def test_nothing_else_imports_by_a_string():
    """The last is for optional packages, whose own tests import them."""
    users = {path for path, n in NODES if calls(n, "import_module") or calls(n, "__import__")}
    assert users == {"jaxepi/core/display.py", "jaxepi/cli/app.py", "jaxepi/core/errors.py"}


def test_each_part_of_the_benchmark_exists():
    from benchmarks.run import PARTS

    for module, function in (part.split(".") for part in PARTS.values()):
        assert f"\ndef {function}(" in (ROOT / "benchmarks" / f"{module}.py").read_text("utf-8")


def test_each_test_for_the_lowest_versions_exists():
    listed = re.findall(r"^[^#\s].*", (ROOT / ".ci" / "lowest-tests.txt").read_text(), re.M)
    assert listed
    for path, _, test in (line.partition("::") for line in listed):
        assert (ROOT / path).exists()
        assert not test or f"\ndef {test}(" in (ROOT / path).read_text("utf-8")
