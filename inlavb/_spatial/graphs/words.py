"""A graph file as words that know their lines, whatever its encoding, line ends and comments."""

import codecs
import re
from itertools import chain
from pathlib import Path

import numpy as np

from inlavb._errors import InlavbError
from inlavb._labels import whole_number
from inlavb._types import Array

# The UTF-32 marks come first, because the little-endian one begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
FORMATS = "inlavb reads INLA graph, GAL, GWT, GeoBUGS and CSV text files; load polygons with geopandas.read_file."
NUMBER = re.compile(r"[-+]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?")


def read_content(path: Path) -> bytes:
    """The bytes of a file that may hold a graph as text."""
    try:
        content = path.read_bytes()
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InlavbError(f"Cannot read the graph file {str(path)!r}: {reason}. Check the path.") from error
    if content.startswith(b"\xff\xff\xff\xff"):
        raise InlavbError(
            f"{path} is a binary INLA graph. In R, save it as text with inla.write.graph(..., mode='ascii')."
        )
    return content


def decoded(path: Path, content: bytes, fallback: str | None = None) -> str:
    """The text, with plain line ends. Bytes that are not Unicode are read in the `fallback` encoding, or marked."""
    encoding = _encoding(content)
    text = content.decode(encoding, errors="replace")
    if fallback and encoding == "utf-8" and "\ufffd" in text:
        text = content.decode(fallback, errors="replace")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a")
    if "\0" in text:
        raise line_error(path, text.count("\n", 0, text.index("\0")) + 1, f"this is not text. {FORMATS}")
    return text


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Every format begins with an ASCII character, which shows the byte order of UTF-16 without a mark.
    return {0: "utf-16-be", 1: "utf-16-le"}.get(content.find(b"\0", 0, 2), "utf-8")


def line_error(path: Path, line: int, problem: str) -> InlavbError:
    """An error that names the file and the line."""
    return InlavbError(f"Graph file {path}, line {line}: {problem}")


def quote(word: str) -> str:
    """A word of the file for a message, cut short if it is long."""
    return repr(word if len(word) <= 40 else word[:40] + "...")


class Words:
    """The whitespace-separated words of a file, the line of each, and its value if it is a natural number."""

    def __init__(self, path: Path, text: str) -> None:
        rows = [line.split() for line in text.split("\n")]
        self.path = path
        self.words = list(chain.from_iterable(rows))
        self.lines = np.repeat(np.arange(1, len(rows) + 1), [len(row) for row in rows])
        self.numbers = natural_numbers(self.words)
        self.has_leading_zeros = re.search(" 0[0-9]", " ".join(self.words)) is not None
        # One entry more than there are words, so that the end of the file counts as the start of a line.
        self.starts_line = np.diff(self.lines, prepend=0, append=-1) != 0

    def __len__(self) -> int:
        return len(self.words)

    def error(self, position: int, problem: str) -> InlavbError:
        """An error at the line of a word, or at the last line for a position past the end."""
        return line_error(self.path, self.lines[min(position, len(self) - 1)] if len(self) else 1, problem)


def natural_numbers(words: list[str]) -> Array:
    """The value of each word that spells one of 0, 1, 2, ..., and -1 for the others."""
    joined = " ".join(words)
    if joined.isascii() and joined.replace(" ", "").isdigit():
        numbers = np.fromstring(joined, dtype=np.int64, sep=" ")
        if numbers.max() < 10**18:  # Beyond that a number may have been clipped.
            return numbers
    values = (whole_number(word) for word in words)
    return np.array([value if value is not None and 0 <= value < 10**18 else -1 for value in values], dtype=np.int64)
