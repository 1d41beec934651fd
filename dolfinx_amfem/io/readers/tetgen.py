"""The files of TetGen and Triangle: .node and .ele, with .face, .edge or .poly."""

import re
from pathlib import Path

import numpy as np

from dolfinx_amfem.mesh.raw import RawMesh
from dolfinx_amfem.mesh.shapes import SIMPLICES

from .text import Numbering, Rows, as_text, companion, load


def read_tetgen(path: Path) -> RawMesh:
    """The last attribute of a cell is its tag, and the marker of a facet unless that is 0."""

    def beside(ending: str) -> Path:
        return path.with_suffix(ending.upper() if path.suffix.isupper() else ending)

    header, nodes = _table(_text(companion(path, beside(".node").name)))
    mesh, dim = RawMesh(nodes.take(1, header[1])), header[1]
    position = Numbering(nodes.integers(0))
    markers = nodes.integers(1 + dim + header[2]) if header[3] else np.empty(0)

    header, cells = _table(_text(companion(path, beside(".ele").name)))
    size, tags = header[1], cells.take(header[1] + header[2], 1)[:, 0] if header[2] else None
    if tags is not None and (tags % 1 != 0).any():
        mesh.notes.append("The attribute of its cells is left out: tags must be whole numbers.")
        tags = None
    mesh.add(SIMPLICES[dim], position(cells.take(1, size)), tags)

    endings = (".face",) if dim == 3 else (".edge", ".poly")
    if file := next((file for file in map(beside, endings) if file.is_file()), None):
        header, facets = _table(_segments(_text(file)) if file == beside(".poly") else _text(file))
        if header[1] and len(facets):
            column = 7 if size == 10 and facets.widths[0] >= 8 else 1 + dim
            tags = np.ma.masked_equal(facets.integers(column), 0)
            mesh.add(SIMPLICES[dim - 1], position(facets.take(1, dim)), tags)
    elif (markers > 1).any():
        mesh.notes.append(
            f"The markers of its nodes are left out. For boundary tags, put the {endings[0]} file "
            "beside it."
        )
    return mesh


def _text(path: Path) -> str:
    return re.sub(r"#.*", "", as_text(load(path))).replace(",", " ").strip()


def _table(text: str) -> tuple[list[int], Rows]:
    """The first line, whose missing numbers are 0, and the rows that it declares."""
    first, _, body = text.partition("\n")
    header = [*map(int, first.split()), 0, 0, 0]
    return header, Rows(body, header[0])


def _segments(text: str) -> str:
    """The second table of a .poly file."""
    lines = [line for line in text.split("\n") if line.strip()]
    first = 1 + int(lines[0].split()[0])
    return "\n".join(lines[first : first + 1 + int(lines[first].split()[0])])
