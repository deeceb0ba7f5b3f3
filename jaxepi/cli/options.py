"""The arguments that commands share, so that each means the same everywhere."""

from typing import Annotated

import typer

Json = Annotated[bool, typer.Option("--json", help="Print one JSON document in place of text.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace files that exist.")]
