"""Bytes to text, XML and tables of numbers, however an editor saved them."""

import codecs
import errno
import gzip
import io
import os
import re
import unicodedata
import warnings
import zlib
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from dolfinx_amfem.mesh.raw import BadMesh

from .limits import Allowance

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UNMARKED = {rb"(?:[\t-~]\0){8}": "utf-16-le", rb"(?:\0[\t-~]){8}": "utf-16-be"}


def damaged(cause: str) -> BadMesh:
    """The error for a file that contradicts itself."""
    return BadMesh(f"{cause}, so it is cut off or damaged. Copy or save it again")


def unknown_cells(kind: str) -> BadMesh:
    """The error for cells of a kind that no reader knows."""
    return BadMesh(
        f"it has cells {kind}. Use triangles, quadrilaterals, tetrahedra, pyramids, prisms or "
        "hexahedra, of first or second order"
    )


def load(path: Path, allowance: Allowance | None = None) -> bytes:
    """The content, unpacked, and without a byte-order mark, UTF-16 or lines that end in CR.

    A file that another names counts against the `allowance` of that one.
    """
    if not path.exists():
        raise FileNotFoundError(errno.ENOENT, "The mesh file is missing; check the path", str(path))
    if not path.is_file():
        raise BadMesh("it is not a regular file. Name the mesh file itself")
    content, allowance = path.read_bytes(), allowance or Allowance(path)
    allowance.add_file(path)
    if content.startswith(b"\x1f\x8b"):
        content = _gunzipped(content, allowance)
    else:
        allowance.unpack(len(content))
    encodings = [name for mark, name in _MARKS.items() if content.startswith(mark)]
    encodings += [name for start, name in _UNMARKED.items() if re.match(start, content)]
    if encodings:
        content = content.decode(encodings[0], "replace").encode()
    while content.startswith(codecs.BOM_UTF8):
        content = content.removeprefix(codecs.BOM_UTF8)
    if b"\n" not in content and b"\0" not in content:
        content = content.replace(b"\r", b"\n")
    if not content or content.isspace():
        raise BadMesh("it is empty. Save the mesh again")
    return content


def _gunzipped(content: bytes, allowance: Allowance) -> bytes:
    try:
        # gzip states its size only modulo 4 GiB, so a first pass measures it and keeps nothing.
        with gzip.open(io.BytesIO(content)) as stream:
            while part := stream.read(2**20):
                allowance.unpack(len(part))
            stream.seek(0)
            return stream.read()
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise damaged(f"it cannot be unpacked ({error})") from error


def companion(path: Path, name: str) -> Path:
    """A file that another names, perhaps by its path on the machine that wrote it."""
    name = name.replace("\\", "/")
    for candidate in (path.parent / name, path.parent / Path(name).name):
        if os.path.isfile(candidate):  # unlike Path.is_file, False for too long a name
            return candidate
    raise BadMesh(f"its data file {name} is missing. Put that beside it")


def as_text(content: bytes, fallback: str = "cp1252") -> str:
    """Text with plain line ends. What is not UTF-8 is most likely from Windows."""
    try:
        text = content.decode()
    except UnicodeDecodeError:
        text = content.decode(fallback, "replace")
    text = text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")
    return unicodedata.normalize("NFC", text.replace("\N{NO-BREAK SPACE}", " "))


def as_xml(content: bytes) -> ElementTree.Element:
    """The root element. The declared encoding counts only if the content is not UTF-8."""
    declared = re.search(rb"""encoding=["'](?!utf)([\w-]+)""", content[:100], re.IGNORECASE)
    text = as_text(content, declared[1].decode() if declared else "cp1252").strip()
    if not text.startswith("<"):
        raise BadMesh("it is not XML, as its ending says. Give it the ending of its format")
    try:
        return ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise damaged(f"its XML is not well-formed ({error})") from error


def numbers(text: str | bytes, dtype: type = float) -> np.ndarray:
    """The numbers in a text, which are separated by white space."""
    if not text or text.isspace():
        return np.empty(0, dtype)
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # older NumPy only warns, and stops
        try:
            return np.fromstring(text, dtype, sep=" ")
        except (ValueError, DeprecationWarning):
            words = (text if isinstance(text, str) else as_text(text)).split()
    try:  # Fortran writes 1D0
        return np.array([float(word.lower().replace("d", "e")) for word in words]).astype(dtype)
    except ValueError as error:
        raise BadMesh(f"it has a word in place of a number ({error}). Correct that") from error


class Rows:
    """The numbers of lines that may differ in length. Blank lines do not count.

    Args:
        text: The lines.
        declared: How many there must be.
    """

    def __init__(self, text: str, declared: int | None = None) -> None:
        self._values = numbers(text)
        characters = np.frombuffer(f" {text}".encode(), np.uint8)
        starts = np.flatnonzero((characters[:-1] <= 32) & (characters[1:] > 32))
        if len(starts) != len(self._values):
            raise BadMesh("its numbers run together or have odd blanks between them. Correct that")
        lines = np.searchsorted(np.flatnonzero(characters == 10), starts, side="right")
        self._starts = np.flatnonzero(np.diff(lines, prepend=-1))
        self.widths = np.diff(self._starts, append=len(starts))
        if declared not in (None, len(self)):
            raise damaged(f"it declares {declared} lines of numbers where it has {len(self)}")

    def __len__(self) -> int:
        return len(self._starts)

    def take(self, first: int, count: int, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """`count` columns from the column `first` on, of some or all `rows`."""
        if (self.widths[rows] < first + count).any():
            raise damaged("a line has too few numbers")
        return self._values[self._starts[rows, None] + first + np.arange(count)]

    def integers(self, column: int, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """One column of some or all rows."""
        return self.take(column, 1, rows)[:, 0].astype(np.int64)


class Numbering:
    """From the numbers that a file gives its nodes, with any gaps, to positions."""

    def __init__(self, given: np.ndarray) -> None:
        self._order = np.argsort(given)
        self._ranked = np.append(given[self._order], -1)
        if (np.diff(self._ranked[:-1]) == 0).any():
            raise BadMesh("two of its nodes have the same number. Number them afresh")

    def __call__(self, wanted: np.ndarray) -> np.ndarray:
        """The positions of these numbers."""
        places = np.searchsorted(self._ranked[:-1], wanted)
        if (missing := wanted[self._ranked[places] != wanted]).size:
            raise damaged(f"it refers to the node {missing[0]:.0f}, which it does not list")
        return self._order[places]


def leading_like_rows(table: np.ndarray) -> int:
    """How many leading rows equal the first. The time is in proportion to that count."""
    window = 64
    while not (differs := (table[:window] != table[0]).any(axis=1)).any() and window < len(table):
        window *= 8
    return int(differs.argmax()) if differs.any() else len(table)
