"""SU2's meshes, with their named markers."""

import re

import numpy as np

from dolfinx_amfem.mesh.raw import RawMesh

from .choice import Choice
from .text import Rows, as_text, damaged
from .vtu import SHAPES

_SIZES = {1: 1, 3: 2, 5: 3, 9: 4, 10: 4, 12: 8, 13: 6, 14: 5}  # by VTK's cell type


def read_su2(content: bytes, choose: Choice) -> RawMesh:
    """Read one zone. Zones and markers are numbered from 1, in the order of the file."""
    zones = re.split(r"(?m)^(?=[ \t]*NDIME\b)", text := re.sub(r"%.*", "", as_text(content)))[1:]
    number = int(choose.mesh([str(i + 1) for i in range(max(len(zones), 1))]))
    parts = re.split(r"(?m)^[ \t]*([A-Z]\w*)[ \t]*=(.*)", zones[number - 1] if zones[1:] else text)
    keys, values, bodies = parts[1::3], [value.strip() for value in parts[2::3]], parts[3::3]
    found = dict(zip(keys, values, strict=True))
    if any(keys.count(key) != 1 for key in ("NDIME", "NPOIN", "NELEM")):
        raise damaged("it lacks or repeats NDIME, NPOIN or NELEM")
    if keys.count("MARKER_ELEMS") != int(found.get("NMARK", 0)):
        raise damaged("it has not the number of markers it declares")
    mesh, name = RawMesh(np.empty((0, 3))), ""
    markers: dict[str, int] = {}
    for key, value, body in zip(keys, values, bodies, strict=True):
        if key == "MARKER_TAG":
            name = value.strip("'\"")
        elif key == "NPOIN":
            mesh.points = Rows(body, int(value.split()[0])).take(0, int(found["NDIME"]))
        elif key in ("NELEM", "MARKER_ELEMS"):
            rows = Rows(body, int(value))
            for code in np.unique(codes := rows.integers(0)).tolist():
                nodes = rows.take(1, _SIZES[code], codes == code)
                if key == "NELEM":
                    mesh.add(SHAPES[code], nodes, places=np.flatnonzero(codes == code))
                else:
                    number = markers.setdefault(name, len(markers) + 1)
                    mesh.add_group(name, number, SHAPES[code], nodes)
    return mesh
