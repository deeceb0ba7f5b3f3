"""Reading files within limits, and writing them so that nothing is lost."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

from jaxepi.core.errors import InputError

PathLike = str | os.PathLike[str]


def read_bytes(path: PathLike, most: int, kind: str) -> bytes:
    """The contents of `kind` of file, unless it is larger than `most` bytes."""
    try:
        with open(path, "rb") as file:
            data = file.read(most + 1)
    except OSError as error:
        raise InputError(
            f"Cannot read {path}: {error.strerror}. Give the path of {kind}."
        ) from None
    if len(data) > most:
        raise InputError(
            f"{path} is over {most / 1e6:g} MB, the limit for {kind}. Is it the right file?"
        )
    return data


def check_writable(path: PathLike, *, overwrite: bool) -> Path:
    """Refuse a destination before any long work is spent on it."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if path.exists() and not overwrite:
        raise InputError(
            f"{path} exists. Choose another name, or replace it with --overwrite "
            "(overwrite=True in Python)."
        )
    if not path.parent.is_dir():
        raise InputError(f"The folder {path.parent} does not exist. Create it first.")
    return path


@contextlib.contextmanager
def atomic_path(path: PathLike, *, overwrite: bool) -> Iterator[Path]:
    """Yield a scratch path with the same ending. It becomes `path` if the block ends well."""
    path = check_writable(path, overwrite=overwrite)
    scratch = path.with_name(f".{uuid.uuid4().hex[:12]}{path.suffix}")
    try:
        yield scratch
        with scratch.open("r+b") as written:
            os.fsync(written.fileno())
        check_writable(path, overwrite=overwrite)
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: PathLike, text: str, *, overwrite: bool) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(path, overwrite=overwrite) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def spreadsheet_text(text: str) -> str:
    """Keep a user's label from being run as a formula when a CSV file is opened."""
    return f"'{text}" if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text
