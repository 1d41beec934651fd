"""Netgen's .vol files, with their materials and boundary names."""

import re

import numpy as np

from dolfinx_amfem.mesh.raw import RawMesh

from .text import Rows, as_text, damaged, unknown_cells

_SURFACES = {3: "triangle", 6: "triangle", 4: "quadrilateral", 8: "quadrilateral"}
_SOLIDS = {4: "tetrahedron", 10: "tetrahedron", 5: "pyramid", 6: "prism", 8: "hexahedron"}
_SOLIDS |= {13: "pyramid", 12: "prism", 15: "prism", 20: "hexahedron"}


def read_netgen(content: bytes) -> RawMesh:
    """Read the mesh, but not the geometry that may follow it."""
    text = re.sub(r"(?m)^[ \t]*#.*", "", as_text(content)).partition("\nendmesh")[0]
    # Any word ends a section: some releases write the headings of columns without a "#".
    parts = re.split(r"(?m)^[ \t]*([a-zA-Z]\w*)(?:[ \t]+[^\d\s].*)?", text)
    sections = {
        k: v.strip().partition("\n")[::2] for k, v in zip(parts[1::2], parts[2::2], strict=True)
    }
    if "points" not in sections:
        raise damaged("it has no section of points")

    def rows(name: str) -> Rows:
        return Rows(sections[name][1], int(sections[name][0]))

    dim = int(sections.get("dimension", "3")[0])
    mesh = RawMesh(rows("points").take(0, dim) if dim > 1 else np.empty((0, 3)))
    for name in sections:
        if name.startswith("surfaceelements"):
            _add_elements(mesh, rows(name), 1, 4, _SURFACES)
        elif name == "volumeelements":
            _add_elements(mesh, rows(name), 0, 1, _SOLIDS)
        elif name == "edgesegmentsgi3" and dim == 2:
            mesh.add("line", (table := rows(name)).take(0, 2) - 1, table.integers(6) + 1)
        elif name in ("edgesegments", "edgesegmentsgi", "edgesegmentsgi2") and dim == 2:
            first = 1 if name == "edgesegmentsgi" else 2
            mesh.add("line", (table := rows(name)).take(first, 2) - 1, table.integers(0))
        elif name.startswith("edgesegments") and dim == 2:
            mesh.notes.append(f"Its boundary tags are left out: the section {name} is unknown.")
    for name, of_dim in (("materials", dim), ("bcnames", dim - 1)):
        count, body = sections.get(name, ("0", ""))
        if len(lines := re.findall(r"(?m)^[ \t]*(\d+)[ \t]*(.*?)[ \t]*$", body)) != int(count):
            raise damaged(f"it has not the number of {name} it declares")
        _name_groups(mesh, of_dim, lines)
    return mesh


def _add_elements(mesh: RawMesh, rows: Rows, tag: int, size: int, shapes: dict[int, str]) -> None:
    """`tag` and `size` are the columns of those numbers. The nodes follow the size."""
    sizes = rows.integers(size)
    for count in np.unique(sizes).tolist():
        if count not in shapes:
            raise unknown_cells(f"with {count} nodes")
        chosen = sizes == count
        nodes, tags = rows.take(size + 1, count, chosen) - 1, rows.integers(tag, chosen)
        mesh.add(shapes[count], nodes, tags, places=np.flatnonzero(chosen))


def _name_groups(mesh: RawMesh, dim: int, lines: list[tuple[str, str]]) -> None:
    """Netgen numbers each face of the geometry, so one name may stand for several numbers."""
    numbers: dict[str, list[int]] = {}
    for number, name in lines:
        numbers.setdefault(name, []).append(int(number))
    blocks = [block for block in mesh.blocks if block.dim == dim]
    for free, (name, members) in enumerate(numbers.items(), start=mesh.free_number()):
        for block in blocks if name else ():
            chosen = block.nodes[np.isin(block.tags, members)]
            mesh.add_group(name, free if members[1:] else members[0], block.shape, chosen)
        if members[1:]:
            mesh.minor |= {(dim, number) for number in members}
