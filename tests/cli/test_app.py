import os
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest

from jaxepi import InputError
from jaxepi.cli import arguments
from jaxepi.cli.app import COMMANDS


def python(code, **environment):
    kept = {key: value for key, value in os.environ.items() if key != "JAX_ENABLE_X64"}
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, env=kept | environment
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_help_loads_nothing_heavy():
    code = """
import atexit, sys
heavy = {"jax", "numpy", "pandas", "matplotlib"}
atexit.register(lambda: print("loaded:", *heavy & set(sys.modules)))
from jaxepi.cli import main
main(["sweep", "--help"])
"""
    assert python(code).splitlines()[-1] == "loaded:"


@pytest.mark.slow
def test_a_closed_pipe_does_not_lose_the_files(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-u", "-m", "jaxepi", "simulate", "sir", "--out", tmp_path / "a.csv"]
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    done = subprocess.run(command, stdout=writer, stderr=writer, env=environment)
    os.close(writer)
    assert done.returncode == 0
    assert (tmp_path / "a.csv").read_text().startswith("time,S,I,R")
    assert list((tmp_path / "jaxepi").iterdir()), "the command keeps no compilation cache"


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_examples(cli, command):
    run = cli(command, "--help")
    assert run.status == 0
    assert f"Examples:\n    jaxepi {command}" in run.out


@pytest.mark.parametrize(
    ("imports", "environment", "expected"),
    [
        ("jaxepi, jax", {}, "float64"),
        ("jax, jaxepi", {}, "float64"),
        ("jaxepi, jax", {"JAX_ENABLE_X64": "0"}, "float32"),
    ],
)
def test_importing_turns_on_float64_and_nothing_else(imports, environment, expected):
    code = f"""
import os, sys
hooks = list(sys.meta_path)
import {imports}
assert sys.meta_path == hooks
assert os.environ.get("JAX_ENABLE_X64") == {environment.get("JAX_ENABLE_X64")!r}
print(jax.dtypes.canonicalize_dtype(float))
"""
    assert python(code, **environment).strip() == expected


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("simulate sirr", "Did you mean 'sir'"),
        ("simulate missing.toml", "Cannot read missing.toml"),
        ("simulate sir --set bta=1", "Did you mean 'beta'"),
        ("simulate sir --set beta", "--set beta=0.5"),
        ("simulate sir --set beta=0,5", "decimals with a point"),
        ("simulate sir --set beta=nan", "Expected a number"),
        ("simulate sir --set beta=-1", "at least 0"),
        ("simulate sir --set beta=1 --set beta=2", "twice"),
        ("simulate sir --set S=1", "with --init"),
        ("simulate sir --init X=1", "Unknown compartment"),
        ("simulate sir --until -1", "positive"),
        ("simulate sir --until nan", "positive"),
        ("simulate sir --until soon", "Invalid value for '--until'"),
        ("simulate sir --every 1e-9", "at most 1,000,000"),
        ("simulate sir --infected R", "Leave --infected out"),
        ("simulate sir --plot a.doc", "Use .png"),
        ("simulate sir --out no/such/folder.csv", "does not exist"),
        ("simulate sir --out a.xlsx", "Use .csv or .tsv"),
        ("models sir --out a.csv", "Use .toml"),
        ("sweep sir --vary beta=1:2:3 --out a.xlsx", "Use .zarr"),
        ("models --out a.toml", "Name a model"),
        ("sweep sir", "Say what to vary"),
        ("sweep sir --vary beta=1:2", "beta=0.5:3:100"),
        ("sweep sir --vary beta=1:2:0.1", "is not a step"),
        ("sweep sir --vary beta=-1:2:3", "at least 0"),
        ("sweep sir --vary beta=1:inf:3", "finite"),
        ("sweep sir --vary beta=1:2 --design sobol", "--members"),
        ("sweep sir --vary beta=1:2:3 --members 9", "--design"),
        ("sweep sir --vary beta=1:2:1e5 --vary gamma=1:2:1e5", "--out DIR.zarr"),
        ("bench --workloads Z", "Unknown workload"),
        ("nonsense", "No such command"),
    ],
)
def test_bad_input_exits_with_2_and_a_message(cli, line, message):
    run = cli(*line.split(), "--json")
    assert (run.status, run.out) == (2, "")
    assert message in run.err


def too_much_for_numpy():
    np.empty(2**58, np.uint8)


def too_much_for_xla():
    jnp.zeros(2**55).block_until_ready()


def blamed_on_the_input():
    try:
        too_much_for_numpy()
    except MemoryError as error:
        raise InputError("The file is not a table.") from error


@pytest.mark.parametrize("failure", [too_much_for_numpy, too_much_for_xla, blamed_on_the_input])
def test_running_out_of_memory_is_one_line(cli, monkeypatch, failure):
    monkeypatch.setattr(arguments, "output_times", lambda *_: failure())
    run = cli("simulate", "sir")
    assert (run.status, run.out, run.err.count("\n")) == (1, "", 1)
    assert run.err.startswith("error: Out of memory.")
