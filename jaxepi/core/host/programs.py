"""Traced programs kept on disk, so that a repeated command traces nothing.

JAX's own cache spares the compiling, but only after it has traced and lowered a program to look it
up. This keeps the lowered program, under a digest of all that the tracing could read: the static
arguments by value, the shapes, JAX's settings, and every source file of jaxepi and its libraries.
That is enough only where no user's Python runs, so it is off unless the command turns it on.
"""

import contextlib
import dataclasses
import functools
import hashlib
import importlib.util
import io
import os
import pickle
import sys
import warnings
from collections.abc import Callable
from pathlib import Path

import jax
import jax.export
import numpy as np
from jaxtyping import PyTree

from jaxepi.core.host import files, machine

_TRACED_THROUGH = ("jaxepi", "jax", "jaxlib", "equinox", "diffrax", "optimistix", "lineax")


@functools.cache
def _sources() -> list[tuple[str, int, int, int]]:
    """Each source file's size and times of change, which an upgrade or an edit moves."""
    found = []
    for spec in filter(None, map(importlib.util.find_spec, _TRACED_THROUGH)):
        for folder, _, names in os.walk(os.path.dirname(str(spec.origin))):
            for path in (os.path.join(folder, name) for name in names if name.endswith(".py")):
                status = os.stat(path)
                found.append((path, status.st_size, status.st_mtime_ns, status.st_ctime_ns))
    return sorted(found)


def _folder() -> Path | None:
    settings = jax.config.values
    folder = settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"]
    return Path(folder) if folder else None


def _path(key: object) -> Path | None:
    """Where the program belongs. None if nothing is kept, or `key` cannot be written by value."""
    if not machine.runs_only_jaxepi or (folder := _folder()) is None:
        return None
    settings = repr(sorted(jax.config.values.items()))
    equinox = sorted(item for item in os.environ.items() if item[0].startswith("EQX_"))
    versions = sys.version, np.__version__, jax.default_backend()
    pickler = pickle.Pickler(written := io.BytesIO())
    pickler.fast = True  # or the bytes would depend on which equal objects are one object
    try:
        pickler.dump((key, settings, equinox, versions, _sources()))
    except (pickle.PicklingError, AttributeError, TypeError, ValueError, RecursionError):
        return None
    return folder / f"jaxepi-{hashlib.sha256(written.getvalue()).hexdigest()}"


def _load(path: Path) -> jax.export.Exported | None:
    try:
        data = path.read_bytes()
    except OSError:
        return None
    return pickle.loads(data[32:]) if hashlib.sha256(data[32:]).digest() == data[:32] else None


def kept(function: Callable[..., PyTree], key: object) -> Callable[..., PyTree]:
    """`function` of arrays, for the outermost `jax.jit`. `key` must hold all else that it reads."""

    def call(*arguments: PyTree) -> PyTree:
        arrays, tree = jax.tree.flatten(arguments)
        if (path := _path((key, tree, [repr(jax.typeof(x)) for x in arrays]))) is None:
            return function(*arguments)
        if (program := _load(path)) is None:
            flat = jax.jit(lambda *arrays: function(*tree.unflatten(arrays)))
            try:
                # A program that warns as it is traced is not kept, so that it warns every time.
                with warnings.catch_warnings(action="error", category=UserWarning):
                    program = jax.export.export(flat)(*arrays)
                data = pickle.dumps(dataclasses.replace(program, _get_vjp=None))
            except (UserWarning, ValueError, NotImplementedError, TypeError, pickle.PicklingError):
                return function(*arguments)
            with (
                contextlib.suppress(OSError, ValueError),
                files.atomic_path(path, overwrite=True) as scratch,
            ):
                scratch.write_bytes(hashlib.sha256(data).digest() + data)
            program = pickle.loads(data)
        return program.call(*arrays)

    return call
