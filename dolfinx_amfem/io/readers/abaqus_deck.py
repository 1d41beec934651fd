"""The syntax of an Abaqus input file, and the types of its elements."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from dolfinx_amfem.mesh.raw import BadMesh

from .limits import Allowance
from .text import as_text, companion, load

_KEYWORD = re.compile(r"(?m)^[ \t]*\*((?:.*,[ \t]*\n(?=[ \t]*[A-Za-z][\w \t]*=))*.*)")
_FIELD = re.compile(r'(?:"[^"\n]*"|[^,\n])+')
_SOLID = re.compile(r"(?:[ADEFQ]?C|DCC|EMC|F|Q|COH|GK)3D(\d+)|(?:SC|CSS)(\d)")
_PLANE = re.compile(
    r"(?:CPS|CPEG?|CG?AX|(?:DCC?|A?C|EMC|COH|WARP)(?:2D|AX)|D?S|STRI|(?:SF)?M3D|R3D)(\d)"
)
_LINE = re.compile(r"(?:T[23]D|R2D|D?CC?1D|RAX)(\d)|(?:B|PIPE)[23]([123])")
_SOLIDS = {
    4: "tetrahedron",
    10: "tetrahedron",
    5: "pyramid",
    13: "pyramid",
    6: "prism",
    15: "prism",
}


class Card(NamedTuple):
    """A keyword with its options, both in lower case and without blanks, and its data lines."""

    keyword: str
    options: dict[str, str]
    data: str


def cards(path: Path, content: bytes, allowance: Allowance) -> Iterator[Card]:
    """The cards in the `content` of a file and in those that it includes, within an `allowance`."""
    allowance.unpack(len(content))
    parts = _KEYWORD.split(_expanded(path, content, allowance, 0))
    for line, data in zip(parts[1::2], parts[2::2], strict=True):
        keyword, options = _parse(line)
        if "input" in options and keyword in ("node", "element"):
            data = _included(path, options["input"], allowance, 0)
        yield Card(keyword, options, data)


def fields(line: str) -> list[str]:
    """The entries between commas or line ends."""
    return [field.strip().replace('"', "") for field in _FIELD.findall(line) if field.strip()]


def element_type(name: str) -> tuple[str, int] | None:
    """The shape and the number of nodes; None for springs, masses and the like."""
    if name != "F3D3" and (match := _SOLID.match(name)):
        size = int(match[1] or match[2])
        return _SOLIDS.get(size, "hexahedron"), size
    if match := _PLANE.match(name):
        return "triangle" if match[1] in "36" else "quadrilateral", int(match[1])
    if match := _LINE.match(name):
        return "line", int(match[1]) if match[1] else 3 if match[2] == "2" else 2
    return None


def _parse(line: str) -> tuple[str, dict[str, str]]:
    keyword, *options = fields(line) or [""]
    pairs = [option.partition("=")[::2] for option in options]
    return _plain(keyword), {_plain(key): value.strip() for key, value in pairs}


def _plain(word: str) -> str:
    return "".join(word.lower().split())


def _expanded(path: Path, content: bytes, allowance: Allowance, depth: int) -> str:
    text = re.sub(r"(?m)^[ \t]*\*\*.*", "", as_text(content))
    return re.sub(
        r"(?im)^[ \t]*\*(include\b.*)",
        lambda match: _included(path, _parse(match[1])[1]["input"], allowance, depth),
        text,
    )


def _included(path: Path, name: str, allowance: Allowance, depth: int) -> str:
    if depth > 20:
        raise BadMesh(f"{name} includes itself. Correct that")
    file = companion(path, name)
    allowance.include()
    return _expanded(file, load(file, allowance), allowance, depth + 1)
