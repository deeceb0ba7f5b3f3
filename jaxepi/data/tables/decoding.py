"""From a file to its bytes, and from bytes to lines of text."""

import gzip
import io
import itertools
import re
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path

from jaxepi.core.errors import InputError
from jaxepi.core.host.text import marked_encoding
from jaxepi.data.log import Log, option

MAX_BYTES = 256 * 2**20

_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "mac_roman", "cp850", "gbk", "cp932", "cp949", "big5")
# Colour codes, and characters that take no space.
_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\x00\x1a\ufeff\u200b\u200e\u200f\u2060]")
_MARKUP = re.compile(r'[\s\ufeff]*(<(?!(b|i|u|em|strong)>)[!?a-zA-Z]|\{\s*"|\[\s*[{\[])')
_STRAY = re.compile("[\udc80-\udcff]")


def check_size(size: int, name: str) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"{name} holds more than {MAX_BYTES // 2**20} MB, which is the limit. "
            "Keep only the rows and columns you need."
        )


def file_bytes(path: Path) -> bytes:
    """The contents of a file, unpacked if it is gzipped."""
    try:
        check_size(path.stat().st_size, path.name)
        with (gzip.open if path.suffix.lower() == ".gz" else open)(path, "rb") as file:
            data = file.read(MAX_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        remedy = "Download it first" if re.match("https?:", str(path)) else "Check the file"
        raise InputError(f"Cannot read {path}: {cause}. {remedy}.") from error
    check_size(len(data), path.name)
    return data


def decode(data: bytes, log: Log, encoding: str | None, wanted: Sequence[str]) -> Iterator[str]:
    """The lines of a text, a block at a time. `wanted` are names that the text should hold."""
    if not encoding or re.fullmatch("(?i)utf.?16", encoding):  # which leaves the byte order open
        encoding = marked_encoding(data) or encoding
    try:
        for _ in _blocks(data, encoding or "utf-8", "strict"):
            pass
        log.note(f"Encoding: {encoding or 'utf-8'}.")
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Try utf-8, cp1252 or utf-16.") from None
    except UnicodeError as error:
        if encoding:
            raise log.error(
                f"this is not valid {encoding} ({error}). Name its encoding with "
                f"{option('encoding')}, or save it again as UTF-8."
            ) from None
        encoding, name = _guess(data, wanted)
        log.note(f"Encoding: {name} (a guess; --encoding overrides it).", assumed=True)
    blocks = _blocks(data, encoding or "utf-8", "replace" if encoding else "surrogateescape")
    first = next(blocks, "")
    if len(re.findall("[\x01-\x08\x0e-\x19]", first[:4000])) > 8 or first.startswith("%PDF"):
        raise log.error("this is neither text nor a workbook. Save it as CSV or xlsx.")
    if _MARKUP.match(first):
        raise log.error("this is a web page, XML or JSON, not a table. Download or save it as CSV.")
    for block in itertools.chain([first], blocks, [""]):
        block = _STRAY.sub(lambda m: bytes([ord(m[0]) & 255]).decode("cp1252", "replace"), block)
        yield from _INVISIBLE.sub("", block).removesuffix("\n").split("\n")


def _blocks(data: bytes, encoding: str, errors: str) -> Iterator[str]:
    stream = io.TextIOWrapper(io.BytesIO(data), encoding, errors)
    return iter(lambda: stream.read(2**20) + stream.readline(), "")


def _guess(data: bytes, wanted: Sequence[str]) -> tuple[str | None, str]:
    """A code page and its name. None is UTF-8, with any other byte read as cp1252."""
    data = b"".join(itertools.islice((s for s in io.BytesIO(data) if not s.isascii()), 100_000))
    text = data.decode("utf-8", "surrogateescape")
    strays = len(_STRAY.findall(text))
    if len(re.findall("[^\x00-\x7f]", text)) >= 2 * strays:
        return None, "utf-8 with stray cp1252 bytes"
    telling = [name.casefold() for name in wanted if not name.isascii()]
    for page in _CODE_PAGES if telling else ():
        if any(name in data.decode(page, "replace").casefold() for name in telling):
            return page, page
    # Accents stand alone among plain letters; other scripts come in runs.
    if len(re.findall(rb"[\x80-\xff]{3}", data)) * 10 >= strays:
        import charset_normalizer

        if best := charset_normalizer.from_bytes(data, cp_isolation=list(_CODE_PAGES)).best():
            return best.encoding, best.encoding
    return None, "cp1252"
