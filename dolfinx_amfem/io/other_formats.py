"""The formats that meshio reads, and which show when they are cut off."""

import io
from collections.abc import Collection
from contextlib import redirect_stderr, redirect_stdout
from importlib import import_module
from pathlib import Path

import numpy as np

from .raw import Block, RawMesh, as_tags, check_found, choose_tags, no_tags

FORMATS = {".vtu": "vtu", ".vtk": "vtk", ".mesh": "medit", ".med": "med", ".inp": "abaqus"}

_SHAPES = {"vertex": "point", "tetra": "tetrahedron", "quad": "quadrilateral", "wedge": "prism"}


def read_with_meshio(path: Path, wanted: Collection[str] | None) -> RawMesh:
    """Read a file whose ending is in `FORMATS`."""
    # Not `meshio.read`, which ends the process on a bad file.
    reader = import_module(f"meshio.{FORMATS[path.suffix.lower()]}")
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        found = reader.read(str(path))
    mesh = RawMesh(found.points, [])
    check_found(wanted, found.cell_data)
    arrays = {name: np.concatenate(parts) for name, parts in found.cell_data.items() if parts}
    chosen = choose_tags(arrays, wanted, mesh.notes)
    sets = [name for name in found.cell_sets if chosen is None and not name.startswith("gmsh:")]
    for i, cells in enumerate(found.cells):
        shape = cells.type.lower().removeprefix("vtk_lagrange_").rstrip("0123456789")
        shape, nodes = _SHAPES.get(shape, shape), np.asarray(cells.data)
        tags = as_tags(chosen, found.cell_data[chosen][i]) if chosen else no_tags(len(nodes))
        mesh.blocks.append(Block(shape, nodes, tags))
        for number, name in enumerate(sets, start=1):
            if len(members := found.cell_sets[name][i]):
                mesh.blocks.append(
                    Block(shape, nodes[members], np.ma.array([number] * len(members)))
                )
                mesh.names.setdefault(mesh.blocks[-1].dim, {})[name] = number
    return mesh
