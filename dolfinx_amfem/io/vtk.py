"""VTK's XML files. meshio writes no parallel index, and does not escape the names of arrays."""

import base64
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element, ElementTree, ParseError, SubElement, indent, parse

from mpi4py import MPI

import numpy as np

from dolfinx_amfem.core.files import replacing
from dolfinx_amfem.core.parallel import collective

LINEAR_CELLS = {1: 3, 2: 5, 3: 10}  # VTK's numbers, by dimension
LAGRANGE_CELLS = {1: 68, 2: 69, 3: 71}

_HEADER = {"version": "1.0", "byte_order": "LittleEndian", "header_type": "UInt64"}


class Grid(NamedTuple):
    """A rank's cells, each with points of its own.

    Attributes:
        kind: VTK's number for the cells.
        points: (cells, points, 3).
        on_points: Arrays (cells, points, components) by name.
        on_cells: Arrays with a value for each cell.
        numbers: Values for the whole grid.
    """

    kind: int
    points: np.ndarray
    on_points: Mapping[str, np.ndarray]
    on_cells: Mapping[str, np.ndarray]
    numbers: Mapping[str, float]


def write_grid(comm: MPI.Intracomm, path: Path, grid: Grid) -> None:
    """Write a piece for each rank that has cells, and then their index. Collective."""
    sections = {
        "Points": {"Points": grid.points},
        "PointData": grid.on_points,
        "CellData": grid.on_cells,
    }
    piece = path.with_name(f"{path.stem}_{comm.rank}.vtu")
    with collective(comm):
        if len(grid.points):
            _write_xml(piece, _piece(grid, sections))
    pieces = comm.gather(piece.name if len(grid.points) else None)

    root = Element("VTKFile", _HEADER, type="PUnstructuredGrid")
    index = SubElement(root, "PUnstructuredGrid", GhostLevel="0")
    for section, arrays in sections.items():
        parent = SubElement(index, f"P{section}")
        for name, array in arrays.items():
            SubElement(parent, "PDataArray", _describe(name, array))
    for name in filter(None, pieces or ()):
        SubElement(index, "Piece", Source=name)
    with collective(comm):
        if comm.rank == 0:
            _write_xml(path, root)


def write_collection(path: Path, files: list[Path], times: list[float]) -> None:
    """Name the grids `files` as the steps at some `times` of the one file `path`."""
    root = Element("VTKFile", type="Collection", version="1.0")
    collection = SubElement(root, "Collection")
    for time, file in zip(times, files, strict=True):
        relative = file.relative_to(path.parent).as_posix()
        SubElement(collection, "DataSet", timestep=str(time), part="0", file=relative)
    _write_xml(path, root)


def collection_times(path: Path) -> list[float]:
    """The times of such a file; none if it cannot be read."""
    try:
        return [float(entry.attrib["timestep"]) for entry in parse(path).iter("DataSet")]
    except (OSError, ParseError, KeyError, ValueError):
        return []


def _piece(grid: Grid, sections: Mapping[str, Mapping[str, np.ndarray]]) -> Element:
    count, size = grid.points.shape[:2]
    root = Element("VTKFile", _HEADER, type="UnstructuredGrid")
    whole = SubElement(root, "UnstructuredGrid")
    if grid.numbers:
        numbers = {name: np.array([value], float) for name, value in grid.numbers.items()}
        _add(whole, "FieldData", numbers, NumberOfTuples="1")
    piece = SubElement(whole, "Piece", NumberOfPoints=str(count * size), NumberOfCells=str(count))
    cells = {
        "connectivity": np.arange(count * size),
        "offsets": size * np.arange(1, count + 1),
        "types": np.full(count, grid.kind, np.uint8),
    }
    for section, arrays in {"Cells": cells, **sections}.items():
        _add(piece, section, arrays)
    return root


def _add(parent: Element, section: str, arrays: Mapping[str, np.ndarray], **more: str) -> None:
    parent = SubElement(parent, section)
    for name, array in arrays.items():
        content = array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes()
        element = SubElement(parent, "DataArray", _describe(name, array) | more, format="binary")
        element.text = base64.b64encode(len(content).to_bytes(8, "little") + content).decode()


def _describe(name: str, array: np.ndarray) -> dict[str, str]:
    if not (name and name.isprintable()):
        raise ValueError(f"The name {name!r} cannot stand in a file. Use printable characters.")
    about = {"type": array.dtype.name.capitalize().replace("Ui", "UI"), "Name": name}
    width = array.shape[2] if array.ndim == 3 else 1
    return about | ({"NumberOfComponents": str(width)} if width > 1 else {})


def _write_xml(path: Path, root: Element) -> None:
    indent(root)
    with replacing(path) as draft:
        ElementTree(root).write(draft, encoding="utf-8", xml_declaration=True)
