"""What a stored sweep records about itself, so that no other sweep is taken for it."""

import hashlib
import json
import math
import re
import tomllib
from collections.abc import Mapping

import jax
import numpy as np
from jaxtyping import ArrayLike

import jaxepi
from jaxepi.core import inputs
from jaxepi.core.symbolic.tracing import NotExpressible
from jaxepi.ensemble.designs import Design
from jaxepi.ensemble.execution import paths
from jaxepi.ensemble.execution.program import Blocking, block_function
from jaxepi.ensemble.job import Job
from jaxepi.ensemble.storage import labels
from jaxepi.formats import toml
from jaxepi.formats.document import to_document

VERSIONS = f"jaxepi {jaxepi.__version__}, jax {jax.__version__}"
# A program that fits and then sweeps must resume, though its estimates move: by rounding on
# another processor, and by where the search stops under other versions.
_ROUNDING, _CONVERGENCE = 1e-12, 1e-6


def _sha256(*parts: str | ArrayLike) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part.encode() if isinstance(part, str) else np.asarray(part).tobytes())
    return digest.hexdigest()


def _code_digest(job: Job) -> str:
    """Stands for Python code that has no written form: the program that it lowers to."""
    function = block_function(job.recipe, "lanes", Blocking(1, 1, False))
    given = [np.ones((len(job.recipe.names), 1), job.dtype)]
    if job.chance is not None:
        function = paths.tile_function(job.recipe, job.chance.method)
        given = [np.ones(2, np.uint32), *given, np.ones((2, 1), np.uint32)]
    lowered = jax.jit(lambda *a: function(*a, cpu=False)).lower(job.numbers, *given, np.int32(1))
    return _sha256(re.sub(r"@\w+", "", lowered.as_text()), *job.numbers.arrays)


def identity(job: Job, design: Design) -> dict[str, str | float]:
    """Attributes of the store. Each is text or a number, so that any reader can show it."""
    recipe, numbers, design = job.recipe, job.numbers, design._members
    try:
        model = toml.dumps(to_document(job.model, inputs.as_init(job.model, numbers.y0)))
    except NotExpressible:
        model = ""
    has_code = not model or any(output.function for output in recipe.outputs)
    times: dict[str, str | float] = {"start": float(numbers.ts[0]), "end": float(numbers.ts[-1])}
    if recipe.path or job.chance:  # a step of a random path ends at each output time
        times["sha256"] = _sha256(numbers.ts)
    solver = {
        "gradients": json.dumps(recipe.wrt),
        "rtol": float(numbers.rtol),
        "atol": "follows the scale" if numbers.atol is None else float(numbers.atol),
        "max_steps": recipe.max_steps,
        "engine": job.engine,
    }
    return {
        "model": model,
        "design": json.dumps({"names": design.names, "members": design.size, **design._describe()}),
        "times": json.dumps(times),
        "outputs": json.dumps(sorted(output.name for output in recipe.outputs)),
        **(labels.of_chance(job) or solver),
        "dtype": job.dtype.name,
        "code": _sha256(_code_digest(job), numbers.y0) if has_code else "",
    }


def _equations(text: object) -> object:
    """A model file, less how its flows form events. Older releases did not record that."""
    try:
        document = tomllib.loads(str(text))
        flows = [flow | {"batch": 1, "reaction": None} for flow in document["flows"]]
    except (tomllib.TOMLDecodeError, KeyError, TypeError):
        return text
    return document | {"format": None, "flows": flows}


def _alike(a: object, b: object, tolerance: float) -> bool:
    """Whether two documents are the same, with their numbers to a relative tolerance."""
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_alike(a[key], b[key], tolerance) for key in a)
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(_alike(x, y, tolerance) for x, y in zip(a, b, strict=True))
    if isinstance(a, int | float) and isinstance(b, int | float):
        return math.isclose(a, b, rel_tol=tolerance)
    return a == b


def compare(stored: Mapping[str, object], wanted: Mapping[str, object]) -> tuple[list[str], bool]:
    """The attributes that differ, and whether only the numbers can tell if the code is the same.

    Other versions lower the same Python to another program, and may find a written form for a
    model that had none.
    """
    if stored.get("stochastic") != wanted.get("stochastic"):
        return ["stochastic"], False
    differing = [key for key, value in wanted.items() if stored.get(key) != value]
    same_versions = stored.get("versions") == VERSIONS
    models = _equations(stored.get("model")), _equations(wanted["model"])
    if "stochastic" not in wanted and _alike(*models, _ROUNDING if same_versions else _CONVERGENCE):
        differing = [key for key in differing if key != "model"]
    if same_versions or not stored.get("code") or "code" not in differing:
        return differing, False
    unknown = ("code",) if stored.get("model") else ("code", "model")
    return [key for key in differing if key not in unknown], True
