"""The `jaxepi` command: arguments in, text or files out."""

from jaxepi.cli.app import main as main
