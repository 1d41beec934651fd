"""Exodus II, in classic netCDF or in HDF5. meshio does not read its side sets."""

import io
import re
from pathlib import Path

import numpy as np

from dolfinx_amfem.mesh.raw import BadMesh, Block, RawMesh
from dolfinx_amfem.mesh.shapes import dimension, distinct, faces_of

from .arrays import dispensable
from .hdf5 import padded_names, read_hdf5
from .text import damaged, unknown_cells

_SHAPES = {
    "triangle": ("TRI",),
    "tetrahedron": ("TET",),
    "quadrilateral": ("QUA", "SHE"),
    "line": ("BAR", "BEA", "TRU", "EDG", "ROD"),
    "point": ("SPH", "CIR", "POI"),
    "hexahedron": ("HEX",),
    "prism": ("WED",),
    "pyramid": ("PYR",),
}
# Exodus counts the bottom and any top of a solid after its other sides.
_ENDS = {"tetrahedron": 1, "pyramid": 1, "prism": 2, "hexahedron": 2}

type _File = dict[str, np.ndarray]


def read_exodus(path: Path, content: bytes) -> RawMesh:
    """Blocks become cell tags, and side sets and node sets facet tags."""
    wanted = r"coord|connect|(eb|ss|ns|els)_|(elem|side)_ss|node_ns|el_blk_ids_global"
    wanted += "|attrib|(name|vals)_elem_var"
    file = _classic(content) if content.startswith(b"CDF") else read_hdf5("tree", path, wanted)
    if not (axes := [file[key] for key in ("coordx", "coordy", "coordz") if key in file]):
        if "coord" not in file:
            raise BadMesh(
                "it has no coordinates, as an Exodus mesh has. Convert it to .msh or .vtu"
            )
        axes = list(file["coord"])
    mesh = RawMesh(np.column_stack(axes))
    for key, number, name in _sets(file, "eb", "connect"):
        kind = file[f"{key}@elem_type"].item()
        kind = (kind.decode() if isinstance(kind, bytes) else kind).upper()
        kind = "TRI" if kind.startswith("SHELL") and file[key].shape[-1] in (3, 6) else kind
        shape = next((shape for shape, starts in _SHAPES.items() if kind.startswith(starts)), None)
        if shape is None:
            raise unknown_cells(f"of type {kind}")
        fields = {}
        with dispensable(mesh):
            fields = _fields(file, key.removeprefix("connect"))
        mesh.add(shape, file[key] - 1, number, fields)
        _name(mesh, dimension(shape), name, number)
    if mesh.dim >= 2:
        _add_side_sets(mesh, file)
    for key, number, name in _sets(file, "ns", "node_ns"):
        mesh.node_sets[name or number] = file[key].astype(np.int64) - 1
    if "el_blk_ids_global" in file:
        mesh.notes.append("It is one part of a decomposed mesh. Join the parts with SEACAS's epu.")
    if "els_prop1" in file:
        mesh.notes.append("Its element sets are left out. Put materials in element blocks.")
    return mesh


def _classic(content: bytes) -> _File:
    from scipy.io import netcdf_file  # slow to import

    if content[3] not in (1, 2):
        raise BadMesh("it is netCDF of the kind CDF-5. Convert it with `nccopy -k nc4 OLD NEW`")
    try:
        variables = netcdf_file(io.BytesIO(content), mmap=False).variables
    except (ValueError, IndexError, TypeError) as error:
        raise damaged("it is shorter than its header declares") from error
    file = {name: variable.data for name, variable in variables.items()}
    for name, variable in variables.items():
        if hasattr(variable, "elem_type"):
            file[f"{name}@elem_type"] = np.array(variable.elem_type)
    return file


def _sets(file: _File, kind: str, prefix: str) -> list[tuple[str, int, str]]:
    """The variable, the number and the name of each block or set that is not empty."""
    places = sorted(int(key[len(prefix) :]) for key in file if re.fullmatch(prefix + r"\d+", key))
    numbers = file.get(f"{kind}_prop1", np.arange(1, max(places, default=0) + 1))
    names = padded_names(file[f"{kind}_names"]) if f"{kind}_names" in file else [""] * len(numbers)
    return [(f"{prefix}{i}", int(numbers[i - 1]), names[i - 1]) for i in places]


def _fields(file: _File, block: str) -> dict[str, np.ndarray]:
    """The named attributes of a block, and the last step of its element variables."""
    fields, none = {}, np.empty((0, 1))
    for i, name in enumerate(padded_names(file.get(f"attrib_name{block}", none))):
        fields[name] = file[f"attrib{block}"][:, i]
    for i, name in enumerate(padded_names(file.get("name_elem_var", none)), start=1):
        if len(steps := file.get(f"vals_elem_var{i}eb{block}", none)):
            fields[name] = steps[-1]
    return {k: v.reshape(len(file[f"connect{block}"])) for k, v in fields.items() if k}


def _name(mesh: RawMesh, dim: int, name: str, number: int) -> None:
    if name and mesh.names.setdefault(dim, {}).setdefault(name, number) != number:
        raise BadMesh(f"two of its blocks or side sets are called {name!r}. Rename or merge them")


def _add_side_sets(mesh: RawMesh, file: _File) -> None:
    dim, sets = mesh.dim, _sets(file, "ss", "elem_ss")
    blocks = list(mesh.blocks)
    pairs = [np.column_stack([file[key], file[key.replace("elem", "side")]]) for key, _, _ in sets]
    pairs = [pair.astype(np.int64) - 1 for pair in pairs]
    is_shell = bool(sets) and dim < mesh.points.shape[1] and _is_shell(blocks, np.vstack(pairs))
    for (_, number, name), pair in zip(sets, pairs, strict=True):
        facets = _facets(blocks, dim, pair - [0, 2 * is_shell])
        for shape, nodes in facets:
            mesh.add(shape, nodes, number)
        _name(mesh, dim - 1, name, number)
        if sum(len(nodes) for _, nodes in facets) < len(pair):
            mesh.notes.append(f"Some sides of {name or number!r} are no facets and are left out.")


def _facets(blocks: list[Block], dim: int, pairs: np.ndarray) -> list[tuple[str, np.ndarray]]:
    """The facets for those pairs of an element and a side that stand for one."""
    facets, start = [], 0  # elements are numbered through all blocks
    for block in blocks:
        elements, sides = (pairs - [start, 0]).T
        is_here, start = (elements >= 0) & (elements < len(block.nodes)), start + len(block.nodes)
        if block.dim == dim and is_here.any():
            faces, ends = faces_of(block.shape), _ENDS.get(block.shape, 0)
            for side, (shape, corners) in enumerate(faces[ends:] + faces[:ends]):
                facets.append((shape, block.nodes[elements[is_here & (sides == side)]][:, corners]))
    return facets


def _is_shell(blocks: list[Block], pairs: np.ndarray) -> bool:
    """Sides 1 and 2 of a flat cell in space are its faces, unless the writer counts as in a plane.

    Such a writer has no more sides than edges, and most of its sides lie on the boundary.
    """
    cells = [block for block in blocks if block.dim == 2]
    if pairs[:, 1].max() >= max(len(faces_of(block.shape)) for block in cells):
        return True
    listed = [nodes for _, nodes in _facets(blocks, 2, pairs)]
    edges = [block.nodes[:, ends] for block in cells for _, ends in faces_of(block.shape)]
    kind, count = distinct(np.concatenate([*listed, *edges]))[1], sum(map(len, listed))
    return 2 * int((np.bincount(kind[count:])[kind[:count]] == 1).sum()) <= count
