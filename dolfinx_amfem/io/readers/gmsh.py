"""Gmsh's formats 2.2 and 4.1, text and binary.

meshio fails on a 4.1 file with groups on only some entities and drops all but one group of an
entity. Gmsh's own library runs scripts that it is asked to open.
"""

import re

import numpy as np

from dolfinx_amfem.mesh.raw import BadMesh, Block, RawMesh

from .arrays import dispensable
from .text import Numbering, Rows, as_text, damaged, leading_like_rows, unknown_cells
from .text import numbers as parse

# For each shape, the number of nodes of each element type.
_SHAPES = {
    "point": {15: 1},
    "line": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21},
    "quadrilateral": {3: 4, 16: 8, 10: 9, 39: 12, 36: 16, 40: 16, 37: 25, 38: 36},
    "tetrahedron": {4: 4, 11: 10, 137: 16, 29: 20, 32: 22, 30: 35, 31: 56},
    "hexahedron": {5: 8, 17: 20, 12: 27, 99: 32, 92: 64, 100: 44, 93: 125, 94: 216},
    "prism": {6: 6, 18: 15, 13: 18, 111: 24, 90: 40, 112: 33, 91: 75, 106: 126},
    "pyramid": {7: 5, 19: 13, 14: 14, 125: 21, 118: 30, 126: 29, 119: 55, 120: 91},
}
_TYPES = {code: (shape, size) for shape, types in _SHAPES.items() for code, size in types.items()}
_SECTION = re.compile(rb"\$(\w+)[ \t]*\r?\n")
_NAME = re.compile(r'^[ \t]*(?:(\d)[ \t]+)?(\d+)[ \t]+"(.+)"\s*$', re.MULTILINE)


class _Numbers:
    """The numbers of a section in turn. A kind is "int", "size" or "float"."""

    def __init__(self, body: bytes, binary: dict[str, np.dtype] | None) -> None:
        self._body, self._binary, self._position = body, binary, 0
        if not binary:
            self._values = parse(body)

    def take(self, kind: str, count: int) -> np.ndarray:
        values = self.rest(kind)[:count]
        if len(values) != count:
            raise damaged("a section is shorter than it declares")
        self._position += values.nbytes if self._binary else int(count)
        return values.astype(float if kind == "float" else np.int64)

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])

    def rest(self, kind: str) -> np.ndarray:
        if not self._binary:
            return self._values[self._position :]
        count = (len(self._body) - self._position) // self._binary[kind].itemsize
        return np.frombuffer(self._body, self._binary[kind], count, self._position)


def read_gmsh(content: bytes) -> RawMesh:
    """The mesh in the content of a file, with its physical groups."""
    sections = _sections(content)
    is_parametric = "ParametricNodes" in sections
    if is_parametric:
        sections["Nodes"] = sections["ParametricNodes"]
    for name in ("MeshFormat", "Nodes", "Elements"):
        if name not in sections:
            raise BadMesh(f"it has no section ${name}. Mesh the model in Gmsh, and save it again")
    header, _, one = sections["MeshFormat"].lstrip().partition(b"\n")
    version, is_binary, size = header.decode().split()
    binary = None
    notes: list[str] = []
    if is_binary == "1":
        order = "<" if one[:1] == b"\x01" else ">"
        codes = {"int": "i4", "size": f"u{size}", "float": "f8"}
        binary = {kind: np.dtype(order + code) for kind, code in codes.items()}
    if version.startswith("2"):
        read_nodes = _parametric_nodes_2 if is_parametric else _nodes_2
        numbers, points = read_nodes(sections["Nodes"], binary)
        blocks = _elements_2(sections["Elements"], binary)
    elif version == "4.1":
        numbers, points = _nodes_4(_Numbers(sections["Nodes"], binary))
        groups, partitions = _entities_4(sections, binary)
        blocks, entities = _elements_4(_Numbers(sections["Elements"], binary), groups)
        present = {partitions[entity] for entity in entities & partitions.keys()}
        if len(present) < (declared := len(set(partitions.values()))):
            notes.append(
                f"It holds only {len(present)} of {declared} partitions. For the whole mesh, save "
                "it without Mesh.PartitionSplitMeshFiles."
            )
    else:
        raise BadMesh(
            f"it has Gmsh's format {version}. Open it in Gmsh, and save it in format 4.1 or 2.2"
        )
    position = Numbering(numbers)
    blocks = [block._replace(nodes=position(block.nodes)) for block in blocks]
    names = _names(sections.get("PhysicalNames", b""), blocks)
    mesh = RawMesh(points, blocks, names, notes=notes, is_from_gmsh=True)
    for name in (name for name in sections if name.startswith("ElementData ")):
        with dispensable(mesh):
            _add_field(mesh, sections[name], binary)
    # Until now the places were the numbers of the elements. The order of the file counts.
    mesh.blocks = [block._replace(places=None) for block in mesh.blocks]
    if mesh.names and version.startswith("2") and not any(b.tags.count() for b in blocks):
        mesh.names = {}
        mesh.notes.append(
            "It names physical groups, but no element is in any: in format 2.2, Gmsh's option "
            "Mesh.SaveAll (-save_all) loses them. Save without that option, or in format 4.1."
        )
    return mesh


def _sections(content: bytes) -> dict[str, bytes]:
    sections, position = {}, 0
    while start := _SECTION.search(content, position):
        name, end = start[1].decode(), content.find(b"$End" + start[1], start.end())
        if end < 0:
            raise BadMesh(f"it is cut off in the section ${name}. Copy or save it again")
        if name in sections and name in ("Nodes", "Elements"):
            raise BadMesh(f"it has several sections ${name}. Save it again as one mesh")
        key = f"{name} {end}" if name == "ElementData" else name
        sections[key], position = content[start.end() : end], end + 4 + len(name)
    return sections


def _add_field(mesh: RawMesh, body: bytes, binary: dict[str, np.dtype] | None) -> None:
    """A section $ElementData. It overwrites earlier steps under its name."""
    header = []
    for _ in ("strings", "reals", "integers"):
        size, body = body.lstrip().split(b"\n", 1)
        *lines, body = body.split(b"\n", int(size))
        header.append(lines)
    name, (width, count) = as_text(header[0][0]).strip().strip('"'), map(int, header[2][1:3])
    if binary:
        record = np.dtype([("number", binary["int"]), ("row", binary["float"], (width,))])
        table = np.frombuffer(body, record, count)
        numbers, values = table["number"], table["row"]
    else:
        listed = parse(body).reshape(count, 1 + width)
        numbers, values = listed[:, 0], listed[:, 1:]
    order = np.argsort(numbers)
    ranked = numbers[order]
    for i, block in enumerate(mesh.blocks if count else ()):
        assert block.places is not None
        rows = order.take(np.searchsorted(ranked, block.places), mode="clip")
        if (is_listed := numbers[rows] == block.places).any():
            field = np.where(is_listed[:, None], values[rows], block.fields.get(name, np.nan))
            mesh.blocks[i] = block._replace(fields={**block.fields, name: field})


def _names(body: bytes, blocks: list[Block]) -> dict[int, dict[str, int]]:
    names: dict[int, dict[str, int]] = {}
    for dim, number, name in _NAME.findall(as_text(body)):
        # Before format 2.1, a name had no dimension.
        for of_dim in [int(dim)] if dim else {b.dim for b in blocks if int(number) in b.tags}:
            if names.setdefault(of_dim, {}).setdefault(name, int(number)) != int(number):
                raise BadMesh(f"two of its groups are called {name!r}. Rename or merge them")
    return names


def _element_type(code: int) -> tuple[str, int]:
    if code not in _TYPES:
        raise unknown_cells(f"of Gmsh's type {code}")
    return _TYPES[code]


def _nodes_2(body: bytes, binary: dict[str, np.dtype] | None) -> tuple[np.ndarray, np.ndarray]:
    count, _, rest = body.lstrip().partition(b"\n")
    if binary:
        nodes = np.frombuffer(rest, [("n", binary["int"]), ("x", binary["float"], 3)], int(count))
        return nodes["n"], nodes["x"]
    rows = Rows(as_text(rest), int(count))
    return rows.integers(0), rows.take(1, 3)


def _parametric_nodes_2(
    body: bytes, binary: dict[str, np.dtype] | None
) -> tuple[np.ndarray, np.ndarray]:
    """Each node goes on with its entity, and with its parameters on a curve or a surface."""
    if not binary:
        return _nodes_2(body, None)
    count, _, rest = body.lstrip().partition(b"\n")
    head = [("n", binary["int"]), ("x", binary["float"], 3), ("entity", binary["int"], 2)]
    runs, position, left = [np.empty(0, head)], 0, int(count)
    while left > 0:
        dim = np.frombuffer(rest, head, 1, position)["entity"][0, 0]
        record = np.dtype([*head, ("u", binary["float"], (dim % 3,))])
        run = np.frombuffer(
            rest, record, min(left, (len(rest) - position) // record.itemsize), position
        )
        runs.append(run := run[: leading_like_rows(run["entity"][:, :1])])
        position, left = position + run.nbytes, left - len(run)
    return np.concatenate([run["n"] for run in runs]), np.concatenate([run["x"] for run in runs])


def _elements_2(body: bytes, binary: dict[str, np.dtype] | None) -> list[Block]:
    """A header precedes each element, or each binary batch. Equal headers are read at once."""
    declared, _, rest = body.lstrip().partition(b"\n")
    values, blocks, left = _Numbers(rest, binary).rest("int").astype(np.int64), [], int(declared)
    while left > 0 and len(values) >= 4:
        code, batch, num_tags = values[:3] if binary else (values[1], 1, values[2])
        shape, size = _element_type(code)
        skipped, width = (3, 1 + num_tags + size) if binary else (0, 3 + num_tags + size)
        stride = skipped + batch * width
        if batch < 1 or num_tags < 0 or stride > len(values):
            break
        table = values[: len(values) // stride * stride].reshape(-1, stride)
        table = table[: leading_like_rows(table[:, 0 if binary else 1 : 3])]
        rows = table[:, skipped:].reshape(-1, width)
        tags = rows[:, width - size - num_tags] if num_tags else np.zeros(len(rows), np.int64)
        tags = np.ma.masked_equal(np.abs(tags), 0)
        blocks.append(Block(shape, rows[:, -size:], tags, places=rows[:, 0]))
        values, left = values[table.size :], left - len(rows)
    if left or len(values):
        raise BadMesh("it has not the number of elements it declares, so it is damaged")
    return blocks


def _entities_4(
    sections: dict[str, bytes], binary: dict[str, np.dtype] | None
) -> tuple[dict[tuple[int, int], np.ndarray], dict[tuple[int, int], int]]:
    """The physical groups of each entity, by its dimension and number, and its partition."""
    groups, partitions = {}, {}
    for name in sections.keys() & {"Entities", "PartitionedEntities"}:
        numbers, is_partitioned = _Numbers(sections[name], binary), name != "Entities"
        if is_partitioned:
            numbers.take("size", 1)
            numbers.take("int", 2 * numbers.one("size"))
        for dim, count in enumerate(numbers.take("size", 4)):
            for _ in range(count):
                entity, parent_dim = numbers.one("int"), dim
                if is_partitioned:
                    parent_dim = numbers.take("int", 2)[0]
                    if len(owners := numbers.take("int", numbers.one("size"))) == 1:
                        partitions[dim, entity] = int(owners[0])
                numbers.take("float", 6 if dim else 3)
                found = np.abs(numbers.take("int", numbers.one("size")))
                # The cuts between partitions carry the groups of what they cut.
                groups[dim, entity] = found if parent_dim == dim else found[:0]
                if dim:
                    numbers.take("int", numbers.one("size"))
    return groups, partitions


def _nodes_4(numbers: _Numbers) -> tuple[np.ndarray, np.ndarray]:
    names, points = [np.empty(0, np.int64)], [np.empty((0, 3))]
    for _ in range(numbers.take("size", 4)[0]):
        (dim, _, is_parametric), count = numbers.take("int", 3), numbers.one("size")
        width = 3 + dim * is_parametric
        names.append(numbers.take("size", count))
        points.append(numbers.take("float", count * width).reshape(count, width)[:, :3])
    return np.concatenate(names), np.concatenate(points)


def _elements_4(
    numbers: _Numbers, groups: dict[tuple[int, int], np.ndarray]
) -> tuple[list[Block], set[tuple[int, int]]]:
    """The elements, and the entities that have any."""
    blocks, entities = [], set()
    for _ in range(numbers.take("size", 4)[0]):
        (dim, entity, code), count = numbers.take("int", 3), numbers.one("size")
        shape, size = _element_type(code)
        rows = numbers.take("size", count * (1 + size)).reshape(count, 1 + size)
        entities.add((dim, entity))
        for tag in list(groups.get((dim, entity), [])) or [0]:
            tags = np.ma.masked_equal(np.full(count, tag), 0)
            blocks.append(Block(shape, rows[:, 1:], tags, places=rows[:, 0]))
    if len(numbers.rest("size")):
        raise BadMesh("it has more elements than it declares, so it is damaged")
    return blocks, entities
