"""Reading files within limits, and writing them so that nothing is lost."""

import contextlib
import os
import re
import shutil
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path

from jaxepi.core.errors import InputError

PathLike = str | os.PathLike[str]

TABLE_ENDINGS = (".csv", ".tsv")
MODEL_ENDINGS = (".toml", ".xml", ".sbml")
PAGE_ENDINGS = (".html", ".htm")
PICTURE_ENDINGS = (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".eps")
_TEXT_ENDINGS = (*TABLE_ENDINGS, *MODEL_ENDINGS, *PAGE_ENDINGS, ".json")
# Endings that tell other programs what is inside. Others, such as .txt or .dat, promise nothing.
_PROMISE = re.compile(
    r"\.(xl[st][xmb]?|od[st]|numbers|docx?|pptx?|rtf|parquet|pq|feather|arrow|orc|avro|nc4?|h5|hdf5?"
    r"|zarr|np[yz]|mat|pkl|pickle|rds|rda|rdata|dta|sav|sas7bdat|dbf|db|sqlite3?|gz|bz2|xz|zst|zip"
    r"|7z|tar|tgz|gif|tiff?|webp|bmp|ya?ml|jsonl|ndjson|ipynb|tex)"
)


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


def check_ending(path: PathLike, endings: Sequence[str]) -> None:
    """Refuse a name that promises a format other than those of `endings`."""
    ending = Path(path).suffix.lower()
    promises = ending in _TEXT_ENDINGS + PICTURE_ENDINGS or _PROMISE.fullmatch(ending)
    if promises and ending not in endings:
        raise InputError(
            f"{path} ends in {ending}, and this cannot be written in that format. "
            f"Use {' or '.join(endings)}."
        )


def real_destination(path: PathLike) -> Path:
    """Where writing to `path` leads, through any symbolic links. Its folder must exist."""
    real = Path(os.path.realpath(path))
    if real.is_symlink():
        raise InputError(f"{path} is a link that leads back to itself. Choose another name.")
    if not real.parent.is_dir():
        raise InputError(f"The folder {real.parent} does not exist. Create it first.")
    return real


def check_writable(path: PathLike, *, overwrite: bool) -> Path:
    """Refuse a destination before any long work is spent on it. Returns the file it leads to."""
    if os.path.exists(path) and not os.path.isfile(path):
        what = "a folder" if os.path.isdir(path) else "a device or a pipe"
        raise InputError(f"{path} is {what}. Give the name of a file.")
    real = real_destination(path)
    if real.exists() and not overwrite:
        raise InputError(
            f"{path} exists. Choose another name, or replace it with --overwrite "
            "(overwrite=True in Python)."
        )
    if not os.access(real.parent, os.W_OK):
        raise InputError(f"You may not write in the folder {real.parent}. Choose another.")
    return real


def copy_permissions(old: Path, new: Path) -> None:
    """Give `new` the mode and access list of `old`, and its group and owner if allowed."""
    status = old.stat()
    with contextlib.suppress(OSError, AttributeError):  # Windows has no owners
        os.chown(new, -1, status.st_gid)
        os.chown(new, status.st_uid, -1)
    with contextlib.suppress(PermissionError):  # and some file systems have no modes
        shutil.copystat(old, new)
        os.utime(new)


@contextlib.contextmanager
def atomic_path(path: PathLike, *, overwrite: bool) -> Iterator[Path]:
    """Yield a scratch path with the same ending. It becomes `path` if the block ends well.

    A link stays a link, and its target is written. A file that is replaced keeps its permissions.
    """
    real = check_writable(path, overwrite=overwrite)
    scratch = real.with_name(f".{uuid.uuid4().hex[:12]}{Path(path).suffix}")
    try:
        scratch.touch(0o600 if real.exists() else 0o666)
        yield scratch
        with scratch.open("r+b") as written:
            os.fsync(written.fileno())
        if check_writable(real, overwrite=overwrite).exists():
            copy_permissions(real, scratch)
        scratch.replace(real)
    finally:
        scratch.unlink(missing_ok=True)


def write_text(
    path: PathLike, text: str, *, overwrite: bool, endings: Sequence[str] = _TEXT_ENDINGS
) -> None:
    """Write UTF-8 text atomically. `endings` are those that tell the truth about it."""
    check_ending(path, endings)
    with atomic_path(path, overwrite=overwrite) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def spreadsheet_text(text: str) -> str:
    """Keep a user's label from being run as a formula when a CSV file is opened."""
    return f"'{text}" if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text
