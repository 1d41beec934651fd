"""XDMF as DOLFINx, legacy DOLFIN, meshio, ParaView and OpenGeoSys write it.

DOLFINx puts tags in grids of their own, which meshio refuses; its own reader must be told the names
of the grids and aborts on some bad files.
"""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from dolfinx_amfem.mesh.raw import BadMesh, RawMesh
from dolfinx_amfem.mesh.shapes import dimension

from .arrays import dispensable, rows_of
from .choice import Choice
from .pieces import join
from .text import as_xml, damaged, leading_like_rows, unknown_cells
from .xdmf_data import HeavyData

# By its number in a mixed topology: the name of a type, its shape and its number of nodes.
_TYPES = {
    1: ("polyvertex", "point", 1),
    2: ("polyline", "line", 2),
    3: ("polygon", "polygon", 0),
    4: ("triangle", "triangle", 3),
    5: ("quadrilateral", "quadrilateral", 4),
    6: ("tetrahedron", "tetrahedron", 4),
    7: ("pyramid", "pyramid", 5),
    8: ("wedge", "prism", 6),
    9: ("hexahedron", "hexahedron", 8),
    34: ("edge_3", "line", 3),
    35: ("quadrilateral_9", "quadrilateral", 9),
    36: ("triangle_6", "triangle", 6),
    37: ("quadrilateral_8", "quadrilateral", 8),
    38: ("tetrahedron_10", "tetrahedron", 10),
    39: ("pyramid_13", "pyramid", 13),
    40: ("wedge_15", "prism", 15),
    41: ("wedge_18", "prism", 18),
    48: ("hexahedron_20", "hexahedron", 20),
    49: ("hexahedron_24", "hexahedron", 24),
    50: ("hexahedron_27", "hexahedron", 27),
    51: ("hexahedron_64", "hexahedron", 64),
}
_BY_NAME = {name: (shape, size) for name, shape, size in _TYPES.values()}
# DOLFINx writes these for cells of third order, though XDMF has no such types.
_BY_NAME |= {"edge_4": ("line", 4), "triangle_10": ("triangle", 10)}
_BY_NAME |= {"tetrahedron_20": ("tetrahedron", 20)}


type _Elements = list[tuple[str, np.ndarray]]


@dataclass
class _Part:
    """Points, and the grids that use them.

    Attributes:
        whole: The spatial collection of which it is a piece, or else its first grid.
    """

    whole: Element
    points: np.ndarray
    grids: dict[Element, _Elements]

    @property
    def dim(self) -> int:
        return max(map(_dimension, self.grids.values()))


def read_xdmf(path: Path, content: bytes, choose: Choice) -> RawMesh:
    """Read the grids of one mesh, and the tags of all grids that refer to its points."""
    root = as_xml(content)
    for grid in root.iter("Grid"):
        grid[:] = [child for child in grid if not _is_placeholder(child)]
    every = list(_grids(root, None))
    grids = {grid: whole for grid, whole in every if grid.find("Topology") is not None}
    if not grids:
        raise BadMesh("it has no grid with a topology, so it holds no mesh")
    wanted = [e for g in grids for e in (*g.findall("Geometry"), g.find("Topology"), *_arrays(g))]
    data = HeavyData(path, root, [element for element in wanted if element is not None])

    parts: list[_Part] = []
    for grid, whole in grids.items():
        elements = _topology(data.resolved(grid.findall("Topology")[0]), data)
        if (geometry := grid.find("Geometry")) is None:
            _included_part(grid, parts).grids[grid] = elements
            continue
        points = _points(geometry, data)
        same = [part for part in parts if np.array_equal(part.points, points)]
        # Grids on the same points are one mesh, unless the user names one of them.
        if same and not (
            _dimension(elements) == same[-1].dim
            and {whole.get("Name", ""), same[-1].whole.get("Name", "")} > {choose.mesh_name}
        ):
            same[-1].grids[grid] = elements
        else:
            parts.append(_Part(whole, points, {grid: elements}))
    parts = _chosen(parts, choose)
    meshes = [_mesh(part, data, choose) for part in parts]
    arrays: dict[Element | None, dict[str, Element]] = {}  # of several steps, the last counts
    for grid, _ in every:
        if found := {a.get("Name", ""): a for a in grid.iterfind("Attribute[@Center='Cell']")}:
            arrays.setdefault(_owner(root, grid, grids), {}).update(found)
    for mesh, part in zip(meshes, parts, strict=True):
        for grid, elements in part.grids.items():
            if grid in arrays and _dimension(elements) == mesh.dim:
                with dispensable(mesh):
                    _add_fields(mesh, elements, arrays[grid], data)
    return join(meshes)


def _owner(root: Element, grid: Element, grids: Collection[Element]) -> Element | None:
    """The one of `grids` whose topology a grid has: itself, the one it includes, or the first."""
    names = _included_names(grid)
    named = [other for other in root.iter("Grid") if other.get("Name") in names] or [root]
    return next((other for other in (grid, *named[0].iter("Grid")) if other in grids), None)


def _included_names(grid: Element) -> list[str]:
    pointers = " ".join(child.get("xpointer", "") for child in grid)
    return re.findall(r"""@Name=["'](.*?)["']""", pointers)


def _add_fields(
    mesh: RawMesh, elements: _Elements, attributes: dict[str, Element], data: HeavyData
) -> None:
    data.fetch(list(attributes.values()))
    ends, arrays = np.cumsum([len(nodes) for _, nodes in elements]), {}
    for name, attribute in attributes.items() if ends[-1] else ():
        arrays[name] = data(attribute)[0].reshape(ends[-1], -1)
        if attribute.get("AttributeType") == "Tensor6":  # the upper triangle, row by row
            arrays[name] = arrays[name][:, [0, 1, 2, 1, 3, 4, 2, 4, 5]]
    for (shape, nodes), end in zip(elements, ends, strict=True):
        mesh.add(shape, nodes, None, rows_of(arrays, slice(end - len(nodes), end)))


def _is_placeholder(element: Element) -> bool:
    """The XDMF library gives each collection an empty topology and geometry."""
    is_empty = len(element) == 0 and "Reference" not in element.attrib
    kind = element.get(f"{element.tag}Type", element.get("Type", "None")).lower()
    return element.tag in ("Topology", "Geometry") and is_empty and kind in ("none", "notopology")


def _grids(parent: Element, spatial: Element | None) -> Iterator[tuple[Element, Element]]:
    """Each grid, and its outermost spatial collection or else itself again."""
    children = [child for child in parent if child.tag in ("Domain", "Grid")]
    kind = parent.get("CollectionType", "Spatial" * (parent.get("GridType") == "Collection"))
    if kind.lower() == "temporal":  # the first and the last step show whether the mesh changes
        children = children[:1] + children[1:][-1:]
    elif kind.lower() == "spatial" and spatial is None:
        spatial = parent
    for child in children:
        if child.tag == "Grid":
            yield child, child if spatial is None else spatial
        yield from _grids(child, spatial)


def _included_part(grid: Element, parts: list[_Part]) -> _Part:
    """The part whose points a grid has by XInclude: the one that it names, or else the last."""
    if not parts:
        raise BadMesh(
            "a grid has no points. If it holds tags, pass the file as facets= or cells= with its "
            "mesh"
        )
    names = _included_names(grid)
    return [parts[-1], *(p for p in parts if any(g.get("Name") in names for g in p.grids))][-1]


def _chosen(parts: list[_Part], choose: Choice) -> list[_Part]:
    """The parts of one mesh. Those of lower dimension are its facets, if it has no rival."""
    dim = max(part.dim for part in parts)
    wholes = [*dict.fromkeys(p.whole for p in parts if p.dim == dim)]
    wholes = [
        *dict.fromkeys(
            [*wholes, *(p.whole for p in parts if p.whole.get("Name", "") == choose.mesh_name)]
        )
    ]
    names = [whole.get("Name", "") for whole in wholes]
    if len(set(names)) < len(names):
        names = [f"{name} {number}".strip() for number, name in enumerate(names, start=1)]
    whole = wholes[names.index(choose.mesh(names))]
    return [part for part in parts if part.whole is whole or len(wholes) == 1]


def _dimension(elements: _Elements) -> int:
    return max((dimension(shape) for shape, _ in elements), default=0)


def _arrays(grid: Element) -> list[Element]:
    return [
        attribute
        for attribute in grid.findall("Attribute")
        if attribute.get("Center") == "Cell"
        and attribute.get("AttributeType", "Scalar") in ("Scalar", "None")
    ]


def _points(geometry: Element, data: HeavyData) -> np.ndarray:
    geometry = data.resolved(geometry)
    kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if kind in ("X_Y", "X_Y_Z"):
        return np.column_stack([values.ravel() for values in data(geometry)])
    if kind not in ("XY", "XYZ"):
        raise BadMesh(f"its geometry is of type {kind}. Write it as XY or XYZ")
    return data(geometry)[0].reshape(-1, len(kind))


def _mesh(part: _Part, data: HeavyData, choose: Choice) -> RawMesh:
    mesh = RawMesh(part.points)
    # For each dimension the tags are one of the arrays on the grids of that dimension.
    rivals: dict[int, dict[str, tuple[_Elements, np.ndarray]]] = {}
    for grid, blocks in part.grids.items():
        for shape, nodes in blocks:
            mesh.add(shape, nodes)
        dim, count = _dimension(blocks), sum(len(nodes) for _, nodes in blocks)
        for attribute in _arrays(grid) if count else ():
            name, values = attribute.get("Name", ""), data(attribute)[0]
            if values.size % count:
                raise damaged(f"{name!r} has not one value for each cell")
            found, values = rivals.setdefault(dim, {}), values.reshape(count, -1)
            if name in found:  # a later step, or more elements under the same name
                before, earlier = found[name]
                if all(np.array_equal(a[1], b[1]) for a, b in zip(before, blocks, strict=False)):
                    found[name] = blocks, values
                else:
                    found[name] = before + blocks, np.concatenate([earlier, values])
            else:
                found[name] = blocks, values
    for found in rivals.values() or [{}]:
        if chosen := choose.tags({name: values for name, (_, values) in found.items()}, mesh.notes):
            name, tags = chosen
            for shape, nodes in found[name][0]:
                mesh.add(shape, nodes, tags[: len(nodes)])
                tags = tags[len(nodes) :]
    return mesh


def _topology(topology: Element, data: HeavyData) -> _Elements:
    name = topology.get("TopologyType", topology.get("Type", "")).lower()
    name = name.replace("tri_", "triangle_").replace("tet_", "tetrahedron_")
    name = name.replace("quad_", "quadrilateral_").replace("hex_", "hexahedron_")
    if name not in (*_BY_NAME, "mixed"):
        raise unknown_cells(f"of type {name}")
    values = data(topology)[0].astype(np.int64)
    if name == "mixed":
        return _mixed(values.ravel())
    shape, size = _BY_NAME[name]
    size = values.shape[-1] if values.ndim > 1 and values.shape[-1] > size else size
    size = int(topology.get("NodesPerElement") or size) or size
    nodes = values.reshape(-1, size) - int(topology.get("BaseOffset", 0))
    if int(topology.get("NumberOfElements", len(nodes))) != len(nodes):
        raise damaged("a grid has not the number of elements it declares")
    return [(shape, nodes)]


def _mixed(values: np.ndarray) -> _Elements:
    blocks = []
    while len(values):
        if values[0] not in _TYPES:
            raise unknown_cells(f"of XDMF's type {values[0]}")
        _, shape, size = _TYPES[values[0]]
        header = 2 if values[0] <= 3 else 1  # these types state their number of nodes
        size = int(values[1]) if header == 2 else size
        if not 0 < size <= len(values) - header:
            raise damaged("an element has not the number of nodes it declares")
        table = values[: len(values) // (header + size) * (header + size)].reshape(
            -1, header + size
        )
        table = table[: leading_like_rows(table[:, :header])]
        blocks.append((shape, table[:, header:]))
        values = values[table.size :]
    return blocks
