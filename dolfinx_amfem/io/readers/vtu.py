"""VTK's XML grids, unstructured (.vtu) or not (.vti, .vtr, .vts), in one file or in many.

meshio keeps only one of several pieces and reads no .pvtu. VTK's own library takes 500 MB.
"""

import base64
import lzma
import math
import re
import zlib
from collections.abc import Callable, Iterator
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from dolfinx_amfem.mesh.grid import grid_boxes
from dolfinx_amfem.mesh.raw import BadMesh, RawMesh
from dolfinx_amfem.mesh.shapes import row_by_row

from .arrays import rows_of
from .choice import Choice
from .limits import Allowance
from .pieces import join
from .text import as_xml, companion, damaged, load, numbers, unknown_cells

_CODES = {
    "point": (1, 2),
    "line": (3, 21, 35, 68, 75),
    "polyline": (4,),
    "triangle": (5, 22, 34, 69, 76),
    "polygon": (7,),
    "strip or curved polygon": (6, 36),
    "quadrilateral": (8, 9, 23, 28, 30, 70, 77),
    "tetrahedron": (10, 24, 71, 78),
    "hexahedron": (11, 12, 25, 29, 33, 72, 79),
    "prism": (13, 26, 31, 32, 73, 80),
    "pyramid": (14, 27, 37),
    "polyhedron": (15, 16, 41, 42),
}
SHAPES = {code: shape for shape, codes in _CODES.items() for code in codes}
"""The shape of each of VTK's cell types."""

_PIXEL, _VOXEL = 8, 11
_GRIDS = ("UnstructuredGrid", "ImageData", "RectilinearGrid", "StructuredGrid")
_UNPACKERS: dict[str, Callable[[], Any]] = {
    "vtkZLibDataCompressor": zlib.decompressobj,
    "vtkLZMADataCompressor": lambda: lzma.LZMADecompressor(memlimit=2**28),
}
_GLOBAL_IDS = re.compile("global_?(point|node)?_?ids?", re.IGNORECASE)


class _Piece(NamedTuple):
    points: np.ndarray
    identities: np.ndarray | None
    cells: dict[str, np.ndarray]
    arrays: dict[str, np.ndarray]


def read_vtu(path: Path, content: bytes, choose: Choice) -> RawMesh:
    """Read all pieces, and join them at their common points."""
    pieces = list(_pieces(path, content, Allowance(path)))
    if not pieces:
        raise BadMesh("it has no cells. Check how it was written")
    notes: list[str] = []
    common = [name for name in pieces[0].arrays if all(name in p.arrays for p in pieces)]
    if partial := sorted({name for piece in pieces for name in piece.arrays} - set(common)):
        notes.append(f"The arrays {partial} are left out, since only some pieces have them.")
    whole = {name: np.concatenate([piece.arrays[name] for piece in pieces]) for name in common}
    ends = np.cumsum([len(piece.cells["types"]) for piece in pieces])
    chosen = choose.tags(whole, notes)
    tags = chosen[1] if chosen else np.ma.masked_all(ends[-1], np.int64)
    identities = [piece.identities for piece in pieces if piece.identities is not None]
    mesh = join(
        [_mesh(p, tags, whole, end) for p, end in zip(pieces, ends, strict=True)],
        np.concatenate(identities) if len(identities) == len(pieces) else None,
    )
    mesh.notes += notes
    return mesh


def _mesh(piece: _Piece, tags: np.ndarray, arrays: dict[str, np.ndarray], end: int) -> RawMesh:
    """`tags` and `arrays` are those of all pieces, in which this one's rows go up to `end`."""
    mesh, types = RawMesh(piece.points), piece.cells["types"].astype(np.int64)
    ends, nodes = piece.cells["offsets"].astype(np.int64), piece.cells["connectivity"]
    sizes = np.diff(ends, prepend=0)
    if len(nodes) != ends[-1] or (sizes < 0).any():
        raise damaged("its cells have not the number of nodes they declare")
    # A ghost is a copy of a cell of another piece, or a blanked one. Type 0 is an empty cell.
    ghosts = piece.arrays.get("vtkGhostType", 0 * types).ravel().astype(int) & 0b100001
    kinds = np.where(ghosts | (types == 0), -1, sizes * 256 + types)
    for kind in np.unique(kinds[kinds >= 0]).tolist():
        (size, code), chosen = divmod(kind, 256), kinds == kind
        if code not in SHAPES:
            raise unknown_cells(f"of VTK's type {code}")
        rows, shape = nodes[ends[chosen, None] - size + np.arange(size)], SHAPES[code]
        places = end - len(types) + np.flatnonzero(chosen)
        if shape == "polyline":
            for first in range(size - 1):
                mesh.add("line", rows[:, first : first + 2], tags[places])
        else:
            rows = rows[:, row_by_row(shape)] if code in (_PIXEL, _VOXEL) else rows
            shape = "triangle" if (code, size) == (6, 3) else shape
            mesh.add(shape, rows, tags[places], rows_of(arrays, places), places)
    return mesh


def _pieces(
    path: Path, content: bytes, allowance: Allowance, is_piece: bool = False
) -> Iterator[_Piece]:
    file = _File(content, allowance)
    kind = file.root.get("type", "")
    if kind[:1] == "P" and kind[1:] in _GRIDS:
        if is_piece:
            raise damaged(f"its piece {path.name} is a list of pieces itself")
        for name in dict.fromkeys(piece.attrib["Source"] for piece in file.root.iter("Piece")):
            source = companion(path, name)
            yield from _pieces(source, load(source, allowance), allowance, is_piece=True)
    elif kind == "UnstructuredGrid":
        for piece in file.root.iter("Piece"):
            if int(piece.attrib["NumberOfCells"]):
                yield file.piece(piece)
    elif kind in _GRIDS:
        yield from map(file.grid_piece, file.root.iter("Piece"))
    else:
        raise BadMesh(
            f"it holds VTK's {kind}, not a grid. In ParaView, apply Append Datasets and "
            "save as .vtu"
        )


class _File:
    """The XML of a file, and the arrays in it."""

    def __init__(self, content: bytes, allowance: Allowance) -> None:
        self._appended, self._is_raw, self._allowance = b"", False, allowance
        if start := re.search(rb"<AppendedData([^>]*)>\s*_", content):  # what follows is not XML
            self._appended, self._is_raw = content[start.end() :], b"raw" in start[1]
            content = content[: start.start()] + b"</VTKFile>"
        self.root = as_xml(content)
        self._order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self._size = self._dtype(self.root.get("header_type", "UInt32"))
        self._compressor = self.root.get("compressor")

    def piece(self, piece: Element) -> _Piece:
        """The arrays of a piece, checked against the sizes that it declares."""
        num_points, num_cells = (int(piece.attrib[f"NumberOf{k}"]) for k in ("Points", "Cells"))
        cells = {
            name: self._array(item, None if name == "connectivity" else num_cells).ravel()
            for item in piece.iterfind("Cells/DataArray")
            if (name := item.get("Name", "")) in ("connectivity", "offsets", "types")
        }
        identities = None
        for item in piece.iterfind("PointData/DataArray"):
            if _GLOBAL_IDS.fullmatch(item.get("Name", "")):
                identities = self._array(item, num_points).ravel()
        points = self._array(piece.findall("Points/DataArray")[0], num_points)
        return _Piece(points, identities, cells, self._cell_arrays(piece, num_cells))

    def grid_piece(self, piece: Element) -> _Piece:
        """A piece of a structured grid, as if it were unstructured. Its rows run x fastest."""
        lowest, highest = numbers(piece.attrib["Extent"]).reshape(3, 2).T
        sizes = [int(size) + 1 for size in highest - lowest]
        grid = self.root.findall(self.root.attrib["type"])[0]
        self._allowance.unpack(8 * abs(count := math.prod(sizes)))
        if grid.tag == "StructuredGrid":
            points = self._array(piece.findall("Points/DataArray")[0], count)
        elif grid.tag == "RectilinearGrid":
            axes = map(self._array, piece.findall("Coordinates/DataArray"), sizes)
            points = np.column_stack([x.ravel("F") for x in np.meshgrid(*axes, indexing="ij")])
        else:
            steps = lowest + np.indices(sizes).T.reshape(-1, 3)
            turn = numbers(grid.get("Direction", "1 0 0 0 1 0 0 0 1")).reshape(3, 3)
            points = steps * numbers(grid.get("Spacing", "1 1 1")) @ turn.T
            points += numbers(grid.get("Origin", "0 0 0"))
        nodes = grid_boxes(np.arange(count).reshape(sizes[::-1]).squeeze())
        size, code = nodes.shape[-1], {2: 3, 4: 9, 8: 12}[nodes.shape[-1]]
        ends = np.arange(size, nodes.size + 1, size)
        cells = {"connectivity": nodes.ravel(), "offsets": ends, "types": np.full(len(ends), code)}
        return _Piece(points, None, cells, self._cell_arrays(piece, len(ends)))

    def _cell_arrays(self, piece: Element, count: int) -> dict[str, np.ndarray]:
        return {
            item.get("Name", ""): self._array(item, count)
            for item in piece.iterfind("CellData/DataArray")
            if item.get("type") not in ("String", "Bit")
        }

    def _dtype(self, name: str) -> np.dtype:
        return np.dtype(self._order + np.dtype(name.lower()).str[1:])

    def _array(self, item: Element, rows: int | None) -> np.ndarray:
        dtype, form = self._dtype(item.attrib["type"]), item.get("format", "ascii")
        text = "".join([item.text or "", *(child.tail or "" for child in item)])
        if form == "ascii":
            values = numbers(text)
            values = values if dtype.kind == "f" else values.astype(np.int64)
        elif form == "appended":
            data = memoryview(self._appended)[int(item.attrib["offset"]) :]
            values = np.frombuffer(self._unpack(data, self._is_raw), dtype)
        else:
            data = memoryview("".join(text.split()).encode())
            values = np.frombuffer(self._unpack(data, False), dtype)
        width = int(item.get("NumberOfComponents") or 1)
        if rows is not None and len(values) != rows * width:
            raise damaged(f"its array {item.get('Name')!r} has not the size it declares")
        return values.reshape(-1, width)

    def _unpack(self, data: memoryview, is_raw: bool) -> bytes:
        """The bytes of an array, which follow a header of sizes."""

        def first(count: int) -> bytes:
            found = bytes(data[:count]) if is_raw else _from_base64(data, count)
            if len(found) < count:
                raise damaged("an array is shorter than it declares")
            return found[:count]

        word = self._size.itemsize
        count = int(np.frombuffer(first(word), self._size)[0])
        if not self._compressor:
            values = first(word + count)[word:]
            self._allowance.unpack(count)  # many arrays may name the same offset
            return values
        if self._compressor not in _UNPACKERS:
            raise BadMesh(f"it is packed by {self._compressor}. Save it with ZLib or no compressor")
        _, full, last, *sizes = np.frombuffer(first((3 + count) * word), self._size).tolist()
        ends = list(accumulate(sizes, initial=(3 + count) * word))
        packed, blocks = first(ends[-1]), []
        unpacked = [*[full] * (count - 1), last or full][:count]
        self._allowance.unpack(sum(map(abs, unpacked)))
        for (start, end), size in zip(pairwise(ends), unpacked, strict=True):
            unpacker = _UNPACKERS[self._compressor]()
            try:
                blocks.append(unpacker.decompress(packed[start:end], abs(size) + 1))
            except (zlib.error, lzma.LZMAError) as error:
                raise damaged(f"an array cannot be unpacked ({error})") from error
            if not unpacker.eof:
                raise damaged("an array does not unpack to the size it declares")
        return b"".join(blocks)


def _from_base64(data: memoryview, count: int) -> bytes:
    """Decode `count` bytes or a few more. A header may be encoded apart, and end in padding."""
    text = bytes(data[: (count + 2) // 3 * 4 + 4]).partition(b"<")[0].rstrip()
    parts = re.findall(rb"[^=]+=*", text[: len(text) // 4 * 4])
    return b"".join(map(base64.b64decode, parts))
