"""From a file to its bytes, and from bytes to text."""

import gzip
import re
import zlib
from collections.abc import Sequence
from pathlib import Path

from jaxepi.core.errors import InputError
from jaxepi.core.host.text import marked_encoding

MAX_BYTES = 256 * 2**20

_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "mac_roman", "cp850", "gbk", "cp932", "cp949", "big5")
# Colour codes, and characters that take no space.
_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\x00\x1a\ufeff\u200b\u200e\u200f\u2060]")


def too_large(name: str) -> InputError:
    return InputError(
        f"{name} holds more than {MAX_BYTES // 2**20} MB, which is the limit. "
        "Keep only the rows and columns you need."
    )


def file_bytes(path: Path) -> bytes:
    """The contents of a file, unpacked if it is gzipped."""
    try:
        if path.stat().st_size > MAX_BYTES:
            raise too_large(path.name)
        with (gzip.open if path.suffix.lower() == ".gz" else open)(path, "rb") as file:
            data = file.read(MAX_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        remedy = "Download it first" if re.match("https?:", str(path)) else "Check the file"
        raise InputError(f"Cannot read {path}: {cause}. {remedy}.") from error
    if len(data) > MAX_BYTES:
        raise too_large(path.name)
    return data


def decode(data: bytes, name: str, encoding: str | None, wanted: Sequence[str]) -> tuple[str, str]:
    """The text, and how it was decoded. `wanted` are names that the text should hold."""
    encoding = encoding or marked_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Try utf-8, cp1252 or utf-16.") from None
    except UnicodeError as error:
        if encoding:
            raise InputError(
                f"{name} is not valid {encoding} ({error}). Name its encoding with --encoding "
                "(encoding= in Python), or save it again as UTF-8."
            ) from None
        text, encoding = _guess(data, wanted)
        encoding += " (a guess; --encoding overrides it)"
    if len(re.findall("[\x01-\x08\x0e-\x19]", text[:4000])) > 8 or text.startswith("%PDF"):
        raise InputError(f"{name} is neither text nor a workbook. Save it as CSV or xlsx.")
    return _INVISIBLE.sub("", text), encoding or "utf-8"


def _guess(data: bytes, wanted: Sequence[str]) -> tuple[str, str]:
    text = data.decode("utf-8", "surrogateescape")
    stray = re.compile("[\udc80-\udcff]")
    mended = stray.sub(lambda m: bytes([ord(m[0]) - 0xDC00]).decode("cp1252", "replace"), text)
    strays = len(stray.findall(text))
    if len(re.findall("[^\x00-\x7f]", text)) >= 2 * strays:
        return mended, "utf-8 with stray cp1252 bytes"
    telling = [name.casefold() for name in wanted if not name.isascii()]
    for page in _CODE_PAGES if telling else ():
        text = data.decode(page, "replace")
        if any(name in text.casefold() for name in telling):
            return text, page
    # Accents stand alone among plain letters; other scripts come in runs.
    if len(re.findall(rb"[\x80-\xff]{3}", data)) * 10 < strays:
        return mended, "cp1252"
    import charset_normalizer

    best = charset_normalizer.from_bytes(data, cp_isolation=list(_CODE_PAGES)).best()
    return (str(best), best.encoding) if best else (mended, "cp1252")
