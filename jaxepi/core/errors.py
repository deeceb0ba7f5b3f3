"""The errors and warnings that jaxepi raises."""

import difflib
import importlib
import os
import warnings
from collections.abc import Iterable
from types import ModuleType

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class JaxepiError(Exception):
    """The base of every error that jaxepi raises on purpose."""


class InputError(JaxepiError, ValueError):
    """A model, file or argument is wrong. The message names the cause and the remedy."""


class SolveError(JaxepiError, RuntimeError):
    """A computation on valid input failed."""


class JaxepiWarning(UserWarning):
    """A result was returned, but needs a second look."""


def warn(message: str) -> None:
    """Issue a `JaxepiWarning` that points at the user's own line."""
    import inspect

    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JaxepiWarning, stacklevel=level)


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one that is."""
    known = list(known)
    by_lower = {str(candidate).lower(): candidate for candidate in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower, n=1, cutoff=0.5)
    hint = f" Did you mean {by_lower[nearest[0]]!r}?" if nearest else ""
    shown = ", ".join(map(str, known[:20])) + (", ..." if len(known) > 20 else "")
    choices = f" Choose from: {shown}." if known else " There are none to choose from."
    return InputError(f"Unknown {kind} {name!r}.{hint}{choices}")


def require_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"This needs {module}, which comes with jaxepi's {extra!r} extra. "
            f"Install it from the jaxepi folder with: pip install '.[{extra}]'"
        ) from error
