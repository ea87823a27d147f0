"""What the readers share: decoding a file, and saying where a fault lies."""

import codecs
import gzip
import re
import sys
import warnings
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from jumpkit import JumpkitWarning, ModelError

MAX_BYTES = 128 << 20

_MARKS = {  # The mark of UTF-32 starts with that of UTF-16, so it comes first.
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_DECLARED = re.compile(rb"""\s*<\?xml[^>]{0,100}encoding\s*=\s*["']([\w.-]+)""")


class _Located(ModelError):
    """An error that already names its file and line."""


def fault(path: Path, line: int, cause: object) -> ModelError:
    """The error for something wrong on a line of a file."""
    return _Located(f"{path.name}, line {line}: {cause}")


@contextmanager
def located(path: Path, line: int, subject: str = "") -> Iterator[None]:
    """Put the file, the line and what is being read before any error that lacks them."""
    try:
        yield
    except ModelError as error:
        if isinstance(error, _Located):
            raise
        raise fault(path, line, f"{subject}: {error}" if subject else error) from None


def read_text(path: Path) -> str:
    """A file's text, with plain line ends.

    A byte that cannot be decoded becomes U+FFFD. That is harmless in a comment or a note, and no
    reader accepts it in a name or a number.
    """
    content = _content(path)
    try:
        text = content.decode(_encoding(content), "replace")
    except (LookupError, UnicodeError):
        raise fault(path, 1, f"the encoding {_encoding(content)!r} is unknown.") from None
    if not text.strip():
        raise fault(path, 1, "the file is empty.")
    if "\0" in text:
        raise fault(path, 1, "this is not a text file. Unpack any archive but gzip first.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _content(path: Path) -> bytes:
    """A file's bytes, unpacked if it is gzipped. No more than the limit is ever unpacked."""
    try:
        with path.open("rb") as file:
            stream = gzip.open(file) if file.peek(2).startswith(b"\x1f\x8b") else file  # noqa: SIM115
            too_large = path.stat().st_size > MAX_BYTES
            content = b"" if too_large else stream.read(MAX_BYTES + 1)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise ModelError(
            f"{path.name} is not a text file, nor a sound gzip file: {error}."
        ) from None
    except OSError as error:
        raise ModelError(f"cannot read {str(path)!r}: {error.strerror}.") from None
    if too_large or len(content) > MAX_BYTES:
        raise ModelError(f"{path.name} is larger than the limit of {MAX_BYTES >> 20} MB.")
    return content


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    if b"\0" in content[:2]:  # Both formats start with an ASCII character.
        return "utf-16-le" if content[0] else "utf-16-be"
    declared = _DECLARED.match(content)
    # A declaration that reads as ASCII is not in UTF-16, whatever it says.
    return declared[1].decode() if declared and b"utf" not in declared[1].lower() else "utf-8"


def warn(path: Path, message: str) -> None:
    """Warn the caller of `load` about a file."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("jumpkit"):
        frame, level = frame.f_back, level + 1
    warnings.warn(f"{path.name}: {message}", JumpkitWarning, stacklevel=level)


def listed(items: Iterable[str]) -> str:
    """The first few of some items, for a message."""
    every = list(items)
    return ", ".join(every[:5]) + (f", and {len(every) - 5} more" if len(every) > 5 else "")
