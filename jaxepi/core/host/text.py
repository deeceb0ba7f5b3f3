"""From bytes to text, however an editor saved them."""

import codecs
import unicodedata

from jaxepi.core.errors import InputError, warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def marked_encoding(data: bytes) -> str | None:
    """The wide encoding that the bytes themselves give away, if any."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 still shows: every other byte of a digit is zero.
    even, odd = data[0:2000:2], data[1:2000:2]
    for zeros, others, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and others.count(0) < len(others) / 10:
            return encoding
    return None


def decode(data: bytes, source: str) -> str:
    """The text of a file that should be UTF-8, with plain line ends."""
    try:
        text = data.decode(marked_encoding(data) or "utf-8")
    except UnicodeError:
        text = data.decode("cp1252", "replace")
        warn(f"{source} was read as Windows-1252. If names look wrong, save it as UTF-8.")
    if "\x00" in text.rstrip("\x00"):
        raise InputError(f"{source} is not a text file. Save it as plain text in UTF-8.")
    text = text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x00\x1a")
    # Some systems store an accent apart from its letter, where it would split a name.
    text = unicodedata.normalize("NFC", text)
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
