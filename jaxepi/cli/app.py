"""Gathers the commands, and turns errors into messages and exit statuses."""

import importlib
import math
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, NoReturn

import typer

import jaxepi
from jaxepi.cli.options import with_groups
from jaxepi.cli.process import prepare_process
from jaxepi.core.errors import InputError, JaxepiError, JaxepiWarning
from jaxepi.core.host.machine import address_space, is_out_of_memory

# Each is a module of this package with a function `command`. They import JAX only when run.
COMMANDS = (
    "demo",
    "models",
    "simulate",
    "data",
    "fit",
    "forecast",
    "backtest",
    "analyze",
    "bifurcate",
    "sweep",
    "control",
    "bench",
)
# With less address space XLA aborts the process as it starts, and no message could be given.
_LEAST_FOR_JAX = 850 * 2**20
_OUT_OF_MEMORY = (
    "Out of memory. Ask for less at once (fewer members, times, groups or rows), or allow more: "
    "see ulimit -v and the limit of your job or container."
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxepi {jaxepi.__version__}")
        raise typer.Exit


def _root(
    context: typer.Context,
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Simulate, fit, analyse and sweep compartmental epidemic models.

    \b
    Examples:
      jaxepi demo
      jaxepi simulate sir --set beta=1.67 --init S=762 --init I=1 --until 14
      jaxepi analyze sir_vital --report report.html
    """
    if context.invoked_subcommand != "data" and (address_space() or math.inf) < _LEAST_FOR_JAX:
        raise MemoryError


def build() -> typer.Typer:
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    app.callback()(_root)
    for name in COMMANDS:
        app.command(name)(with_groups(importlib.import_module(f"jaxepi.cli.{name}").command))
    return app


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _fail(message: object, status: int) -> NoReturn:
    print(f"error: {message}", file=sys.stderr)
    sys.exit(status)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run one command. Bad input exits with status 2, and a failed computation with 1."""
    if arguments is None:
        prepare_process()
    with warnings.catch_warnings():
        warnings.simplefilter("default", JaxepiWarning)
        warnings.showwarning = _show_warning
        try:
            build()(args=arguments, prog_name="jaxepi")
        except Exception as error:
            if is_out_of_memory(error):
                _fail(_OUT_OF_MEMORY, 1)
            if isinstance(error, JaxepiError):
                _fail(error, 2 if isinstance(error, InputError) else 1)
            if isinstance(error, OSError):
                _fail(f"{error.filename or 'A file'}: {error.strerror or error}.", 2)
            raise
