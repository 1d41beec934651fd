"""MED, as Salome, Code_Aster and Gmsh write it.

Each element is in one family, and each family in any number of named groups. meshio fails on a
family without groups.
"""

import re
from collections import Counter
from pathlib import Path

import numpy as np

from dolfinx_amfem.mesh.raw import BadMesh, RawMesh

from .choice import Choice
from .hdf5 import padded_names, read_hdf5
from .text import unknown_cells

_SHAPES = {
    "PO1": "point",
    "SE": "line",
    "TR": "triangle",
    "QU": "quadrilateral",
    "TE": "tetrahedron",
    "T10": "tetrahedron",
    "PY": "pyramid",
    "P13": "pyramid",
    "PE": "prism",
    "P1": "prism",
    "H": "hexahedron",
}


def read_med(path: Path, choose: Choice) -> RawMesh:
    """Read one mesh of a file of version 2 to 4, with its groups of elements and of nodes."""
    file = read_hdf5("tree", path, "ENS_MAA|FAS|CHA/[^/]*$|CHA/.*/MAI")
    steps: dict[str, list[str]] = {}  # since version 3, a mesh has a folder for each time step
    for key in file:
        if key.startswith("ENS_MAA/") and key.endswith("/NOE/COO"):
            steps.setdefault(key.split("/")[1].strip(), []).append(key.removesuffix("/NOE/COO"))
    if not steps:
        raise BadMesh("it holds no unstructured mesh. Convert the mesh to one, and save it again")
    step, *later = steps[choose.mesh(steps)]
    name, coordinates = step.split("/")[1], file[f"{step}/NOE/COO"]
    mesh = RawMesh(coordinates.reshape(-1, int(file[f"{step}/NOE/COO@NBR"])).T)
    if later:
        mesh.notes.append(f"Its mesh changes in {len(later) + 1} steps. The first is read.")
    groups = {
        int(file[key.removesuffix("/GRO/NOM") + "@NUM"]): _names(file[key])
        for key in file
        if key.endswith("/GRO/NOM") and key.startswith((f"FAS/{name}/", f"ENS_MAA/{name}/"))
    }
    blocks, kinds = [], []
    folders = tuple(f"{step}/{entities}/" for entities in ("MAI", "FAC", "ARE"))
    for key in [key for key in file if key.startswith(folders) and key.endswith("/NOD")]:
        kind = key.split("/")[-2]
        shape = next((shape for start, shape in _SHAPES.items() if kind.startswith(start)), None)
        if shape is None:
            raise unknown_cells(f"of MED's type {kind}")
        nodes = file[key].reshape(-1, int(file[f"{key}@NBR"])).T - 1
        families = file.get(key.removesuffix("NOD") + "FAM", np.zeros(len(nodes), int))
        blocks.append((shape, nodes, families))
        kinds.append(kind)
    fields = [_fields(file, name, kind, len(b[1])) for kind, b in zip(kinds, blocks, strict=True)]
    common = [key for key in (fields or [{}])[0] if all(key in found for found in fields)]
    arrays = {key: np.concatenate([found[key] for found in fields]) for key in common}
    if any(families.any() for *_, families in blocks):
        arrays["cell_tags"] = np.concatenate([families for *_, families in blocks])
    name, tags = choose.tags(arrays, mesh.notes) or ("", np.ma.masked_all(1))
    for (shape, nodes, families), found in zip(blocks, fields, strict=True):
        if name in ("", "cell_tags"):
            unnamed = np.ma.masked_where(np.isin(families, [0, *groups]), families)
            mesh.add(shape, nodes, unnamed, found)
        else:
            mesh.add(shape, nodes, tags[: len(nodes)], found)
            tags = tags[len(nodes) :]

    # A group that is just one family keeps that family's number.
    sizes = Counter(group for names in groups.values() for group in names)
    for number, group in enumerate(sizes, start=mesh.free_number()):
        members = [family for family, names in groups.items() if group in names]
        for shape, nodes, families in blocks:
            chosen = nodes[np.isin(families, members)]
            mesh.add_group(group, members[0] if sizes[group] == 1 else number, shape, chosen)
        if (nodes := np.flatnonzero(np.isin(file.get(f"{step}/NOE/FAM", []), members))).size:
            mesh.node_sets[group] = nodes
    return mesh


def _names(characters: np.ndarray) -> list[str]:
    """Names of 80 bytes each. Version 2 has them in one string, with a closing zero."""
    flat = np.frombuffer(characters.tobytes(), np.uint8)
    rows = np.pad(flat, (0, -len(flat) % 80)).reshape(-1, 80)
    return [name for name in padded_names(rows) if name]


def _fields(
    file: dict[str, np.ndarray], mesh_name: str, kind: str, count: int
) -> dict[str, np.ndarray]:
    """The last step of the fields of a mesh that have a row for `count` elements of a `kind`."""
    found = {}
    for key, values in file.items():
        match = re.fullmatch(r"CHA/([^/]+)/[^/]+/MAI\.(\w+)/MED_NO_PROFILE_INTERNAL/CO", key)
        if match and match[2] == kind:
            owner = padded_names(file.get(f"CHA/{match[1]}@MAI", np.array(b"")).reshape(1))
            width = int(file.get(f"CHA/{match[1]}@NCO", 1))
            if owner[0] in ("", mesh_name.strip()) and values.size == width * count:
                found[match[1]] = values.reshape(width, count).T
    return found
