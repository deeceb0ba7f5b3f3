"""The one door from a result up to the code that shows it."""

import importlib
from collections.abc import Callable
from typing import Any


def shown_by(module: str, function: str) -> Callable[..., Any]:
    """Look up a function of `jaxepi.report` at the moment a result is asked to show itself.

    Results offer `.plot()`, yet no numerical package may depend on Matplotlib or on `report`.
    """
    return getattr(importlib.import_module(f"jaxepi.report.{module}"), function)
