"""Lets `python -m jaxepi` stand in for `jaxepi`."""

from jaxepi.cli import main

main()
