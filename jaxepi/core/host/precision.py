"""Turns on JAX's 64-bit mode without importing JAX."""

import importlib.machinery
import importlib.util
import os
import sys
from types import ModuleType
from typing import Any


def prefer_float64() -> None:
    """Use 64-bit floats unless the user has chosen through `JAX_ENABLE_X64`.

    One case in a population of 1e8 does not survive float32. Setting the environment variable
    would leak into child processes, and importing JAX here would slow `--help`, so where JAX is
    not loaded yet the switch waits for its import.
    """
    if "JAX_ENABLE_X64" in os.environ:
        return
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        sys.meta_path.insert(0, _AfterJaxImport())


class _AfterJaxImport:
    """An import hook that leaves `sys.meta_path` once JAX has loaded."""

    searching = False

    def find_spec(self, fullname: str, *_: Any, **__: Any) -> importlib.machinery.ModuleSpec | None:
        if fullname != "jax" or self.searching:
            return None
        self.searching = True
        try:
            spec = importlib.util.find_spec(fullname)
        finally:
            self.searching = False
        if spec is not None and spec.loader is not None:
            load = spec.loader.exec_module

            def load_and_switch(module: ModuleType) -> None:
                load(module)
                if self in sys.meta_path:
                    sys.meta_path.remove(self)
                    prefer_float64()

            spec.loader.exec_module = load_and_switch
        return spec
