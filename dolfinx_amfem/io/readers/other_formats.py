"""The formats that are left to meshio, whose count of elements is checked against the file's."""

import re
import tempfile
from pathlib import Path

import numpy as np

from dolfinx_amfem.mesh.raw import BadMesh, RawMesh
from dolfinx_amfem.mesh.shapes import row_by_row

from .arrays import rows_of
from .choice import Choice
from .isolated import ReaderFailed, TooLarge, read_isolated
from .limits import Allowance
from .text import as_text, numbers

_SHAPES = {"vertex": "point", "tetra": "tetrahedron", "quad": "quadrilateral", "wedge": "prism"}
# By format: what states the number of elements, or what each of them begins with.
_COUNTS = {"vtk": rb"\nCELL_TYPES\s+(\d+)", "ply": rb"\nelement face\s+(\d+)"}
_STARTS = {
    "nastran": rb"(?m)^C(?:TRI|QUAD|TETRA|HEXA|PENTA|PYRA|BAR|BEAM|ROD|SHEAR)",
    "obj": rb"(?m)^[ \t]*f\s",
}
_IN_PARTS = ("tecplot", "flac3d", "mdpa", "permas", "cgns", "h5m")  # of which meshio may skip some
_CONVERT = "If another program opens it, save it from there as .msh or .vtu"


def meshio_format(ending: str) -> str | None:
    """The format that an ending usually stands for, if meshio reads it."""
    import meshio

    name = next(iter(meshio.extension_to_filetypes.get(ending, ())), None)
    return None if name == "svg" else name


def read_with_meshio(path: Path, content: bytes, kind: str, choose: Choice) -> RawMesh:
    """Read a file in the format that meshio calls `kind`, with the arguments of `read_file`."""
    allowance = Allowance(path)
    if b"\0" not in content:
        content = _as_meshio_wants(as_text(content), kind).encode()
    content, is_voxel = _as_plain_vtk(content) if kind == "vtk" else (content, np.empty(0, bool))
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, path.name.lower().removesuffix(".gz"))).write_bytes(content)
        try:
            arrays = read_isolated("meshio", copy, kind, allowance.most_bytes)
        except TooLarge:
            raise allowance.too_large() from None
        except ReaderFailed as error:
            raise BadMesh(f"meshio fails to read it as {kind} ({error}). {_CONVERT}") from error
    if arrays.get("node/nastran:ref", np.zeros(1)).any():
        raise BadMesh(
            "its nodes are in coordinate systems of their own. Export them in the basic one"
        )
    mesh, said = RawMesh(arrays.pop("points")), " ".join(arrays.pop("said").item().split())
    if said:
        mesh.notes.append(f"meshio says: {said}")
    found: dict[str, dict[str, dict[int, np.ndarray]]] = {"cells": {}, "data": {}, "set": {}}
    for key, array in arrays.items():
        if not key.startswith("node/"):
            part, place, label = key.split("/", 2)
            found[part].setdefault(label, {})[int(place)] = array
    blocks = sorted(
        (block, _shape(label), nodes)
        for label, parts in found["cells"].items()
        for block, nodes in parts.items()
    )
    ends = np.cumsum([0, *(len(nodes) for *_, nodes in blocks)])
    _check_count(mesh, content, kind, int(ends[-1]))

    whole = {label: np.concatenate([*parts.values()]) for label, parts in found["data"].items()}
    whole = {label: values for label, values in whole.items() if len(values) == ends[-1]}
    chosen = choose.tags(whole, mesh.notes)
    for block, shape, nodes in blocks:
        rows = slice(ends[block], ends[block + 1])
        if is_voxel[rows].any():
            nodes[is_voxel[rows]] = nodes[is_voxel[rows]][:, row_by_row(shape)]
        mesh.add(shape, nodes, chosen[1][rows] if chosen else None, rows_of(whole, rows))
    for number, (label, sets) in enumerate(found["set"].items(), start=mesh.free_number()):
        for block, members in sets.items():
            mesh.add_group(label, number, blocks[block][1], blocks[block][2][members.astype(int)])
    return mesh


def _as_meshio_wants(text: str, kind: str) -> str:
    if kind == "nastran":
        if re.search(r"(?im)^INCLUDE", text):
            raise BadMesh("it includes other files. Paste them in, or export the mesh as one file")
        if "BEGIN BULK" not in text:  # as from Gmsh
            text = "BEGIN BULK\n" + text
    return text.strip() + "\n"


def _as_plain_vtk(content: bytes) -> tuple[bytes, np.ndarray]:
    """A legacy file that meshio reads, and which of its cells were pixels or voxels before."""
    if re.search(rb"\nDATASET\s+(STRUCTURED|RECTILINEAR)", content[:1024]):
        # meshio reads these in the older version only, where they are written alike.
        content = content.replace(b"Version 5.1", b"Version 4.2", 1)
    if not (match := re.search(_COUNTS["vtk"] + rb".*\n", content)):
        return content, np.empty(0, bool)
    head, rest = content[: match.end()], content[match.end() :]
    if is_binary := re.search(rb"(?i)\nBINARY", content[:1024]):
        types = np.frombuffer(rest[: 4 * int(match[1])], ">i4")
    else:
        types = numbers(listed := re.split(rb"[A-Za-z]", rest, maxsplit=1)[0], int)
    is_voxel = np.isin(types, (8, 11))
    plain = (types + is_voxel).astype(">i4")  # 9 and 12 are the quadrilateral and the hexahedron
    if is_binary:
        return head + plain.tobytes() + rest[plain.nbytes :], is_voxel
    return head + "\n".join([*map(str, plain.tolist()), ""]).encode() + rest[
        len(listed) :
    ], is_voxel


def _shape(label: str) -> str:
    shape = label.lower().removeprefix("vtk_lagrange_").rstrip("0123456789")
    return _SHAPES.get(shape, "line" if shape == "curve" else shape)


def _check_count(mesh: RawMesh, content: bytes, kind: str, count: int) -> None:
    declared = 0
    if kind in _COUNTS and (match := re.search(_COUNTS[kind], content)):
        declared = int(match[1])
    elif kind in _STARTS:
        declared = len(re.findall(_STARTS[kind], content))
    elif kind in _IN_PARTS:
        mesh.notes.append(
            f"meshio finds {count} elements, but may skip zones and groups of the format {kind}. "
            "Check that number, or convert the file to .msh or .vtu."
        )
    if count < declared:
        raise BadMesh(f"it declares {declared} elements, of which meshio reads {count}. {_CONVERT}")
