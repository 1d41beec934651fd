"""From a `RawMesh` to simplices with tags."""

import numpy as np

from .adopt import MeshArrays
from .geometry import corners_of_facets
from .plane import plane_axes
from .raw import SIMPLICES, BadMesh, Block, RawMesh
from .tags import Tags

_ONLY_GROUPS = "Gmsh saves only the physical groups if there are any, so put the {} in one too"


def clean(raw: RawMesh, corners_only: bool) -> MeshArrays:
    """Check the cells, drop repeats and lower dimensions, and attach the groups."""
    blocks, dim = [block for block in raw.blocks if len(block.nodes)], raw.dim
    if any(b.shape in SIMPLICES and b.nodes.shape[1] <= b.dim for b in blocks):
        raise BadMesh("an element has too few nodes for its shape, so it is damaged")
    _check_shapes(raw, [block for block in blocks if block.dim == dim], corners_only)
    if any(block.nodes.min() < 0 or block.nodes.max() >= len(raw.points) for block in blocks):
        raise BadMesh("an element has a node that is not listed, so it is damaged")

    rows, tags = _gather(raw, dim)
    first, kind = distinct(rows)
    order = np.argsort(first)  # keep the order of the file
    cells = rows[first[order]]
    cell_tags = _tags(raw, dim, len(cells), np.argsort(order)[kind], tags)
    _tag_node_sets(raw, cells, cell_tags)
    if dim == 3 and (
        lines := [name for name in raw.names.get(1, {}) if name not in raw.names.get(2, {})]
    ):
        raw.notes.append(
            f"The groups {lines} are left out: only cells and facets have tags, not lines."
        )
    return MeshArrays(_coordinates(raw, cells), cells, cell_tags, _facet_tags(raw, cells))


def _facets_among(
    cells: np.ndarray, nodes: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The slots and the corners of the facets that have only these `nodes`, of `count` in all."""
    corners = corners_of_facets(cells.shape[1] - 1)
    is_given = np.zeros(count, bool)
    is_given[nodes] = True
    near = np.flatnonzero(is_given[cells].sum(axis=1) >= corners.shape[1])
    cell, facet = np.nonzero(is_given[cells[near]][:, corners].all(axis=2))
    return near[cell] * len(corners) + facet, cells[near[cell, None], corners[facet]]


def _facet_tags(raw: RawMesh, cells: np.ndarray) -> Tags:
    dim = cells.shape[1] - 1
    rows, tags = _gather(raw, dim - 1)
    rows, tags = rows[~np.ma.getmaskarray(tags)], tags[~np.ma.getmaskarray(tags)]
    slots, facets = _facets_among(cells, rows, len(raw.points))
    first, kind = distinct(np.concatenate([facets, rows]))
    of_slots, of_rows = kind[: len(slots)], kind[len(slots) :]
    is_facet = first[of_rows] < len(slots)
    if not is_facet.all():
        names = {number: name for name, number in raw.names.get(dim - 1, {}).items()}
        groups = [names.get(number, number) for number in np.unique(tags[~is_facet]).tolist()]
        raw.notes.append(
            f"Some elements of the groups {groups} are not facets of any cell and are left out. "
            "Embed them in the domain if they matter."
        )
    found = _tags(raw, dim - 1, len(first), of_rows[is_facet], tags[is_facet])
    labels = np.zeros(cells.shape, np.int32)
    labels.ravel()[slots] = found.labels[of_slots]
    return Tags("facet", labels, found.sets, found.names)


def _tag_node_sets(raw: RawMesh, cells: np.ndarray, cell_tags: Tags) -> None:
    """Turn node sets, on which many programs put boundary conditions, into groups of facets."""
    dim, lost = cells.shape[1] - 1, []
    taken = set(_gather(raw, dim - 1)[1].compressed().tolist()) | set(raw.names.get(dim - 1, ()))
    free = max([raw.free_number(), *(key + 1 for key in raw.node_sets if isinstance(key, int))])
    for number, (key, nodes) in enumerate(raw.node_sets.items(), start=free):
        region = cells[cell_tags.select(key)] if key in cell_tags.names else cells
        if key in taken or len(np.unique(nodes)) < 2 or np.isin(region, nodes).all():
            continue  # it repeats a group of elements, or is a tagged point
        facets = _facets_among(cells, nodes, len(raw.points))[1]
        first, kind = distinct(facets)
        facets = facets[first[np.bincount(kind, minlength=len(first)) == 1]]
        if len(facets) == 0:
            lost.append(key)
        elif isinstance(key, str):
            raw.add_group(key, number, SIMPLICES[dim - 1], facets)
        else:
            raw.add(SIMPLICES[dim - 1], facets, key)
        raw.minor.add((dim - 1, number if isinstance(key, str) else key))
    if lost:
        raw.notes.append(
            f"The node sets {lost} hold no boundary facet and are left out. To tag interior "
            "facets, use Domain.tag_facets."
        )


def _check_shapes(raw: RawMesh, cells: list[Block], corners_only: bool) -> None:
    if (dim := raw.dim) < 2:
        raise BadMesh(
            "it has no triangles or tetrahedra. A file of facets goes with its mesh, as facets="
            + raw.gmsh_advice(". " + _ONLY_GROUPS.format("domain"))
        )
    shapes = sorted({block.shape for block in cells})
    if shapes != [SIMPLICES[dim]]:
        kinds = " and ".join(shapes)
        raise BadMesh(
            f"it has {'mixed ' * (len(shapes) > 1)}{kinds} cells. Mesh the domain with triangles "
            "or tetrahedra alone" + raw.gmsh_advice("; in Gmsh, leave out Recombine")
        )
    if not corners_only and any(block.nodes.shape[1] != dim + 1 for block in cells):
        raise BadMesh(
            "its cells are curved, of second or higher order. Pass corners_only=True to keep the "
            "corner nodes, and use Domain.curve_boundary to follow the true boundary"
        )


def _gather(raw: RawMesh, dim: int) -> tuple[np.ndarray, np.ma.MaskedArray]:
    """The corners and the tags of all simplices of a dimension."""
    chosen = [block for block in raw.blocks if block.shape == SIMPLICES[dim] and len(block.nodes)]
    rows = [np.empty((0, dim + 1), np.int64), *(block.nodes[:, : dim + 1] for block in chosen)]
    tags = [np.ma.empty(0, np.int64), *(block.tags for block in chosen)]
    return np.concatenate(rows).astype(np.int64), np.ma.concatenate(tags)


def distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each distinct set of nodes, and the set of each row."""
    rows = np.sort(rows, axis=1)
    order = np.lexsort(rows.T)
    is_first = np.ones(len(rows), bool)
    is_first[1:] = np.diff(rows[order], axis=0).any(axis=1)
    kind = np.empty(len(rows), np.intp)
    kind[order] = np.cumsum(is_first) - 1
    return order[is_first], kind


def _tags(
    raw: RawMesh, dim: int, count: int, entities: np.ndarray, tags: np.ma.MaskedArray
) -> Tags:
    """Labels from pairs of an entity and a group. Of overlapping groups the smallest is shown."""
    entities, values = entities[~np.ma.getmaskarray(tags)], tags.compressed()
    if (values != values.astype(np.int32)).any():
        raise BadMesh("its tags do not fit in 32 bits. Number the groups from 1")
    numbers, sizes = np.unique(values, return_counts=True)
    members = np.split(entities[np.argsort(values, kind="stable")], np.cumsum(sizes)[:-1])
    labels = np.zeros(count, np.int32)
    sets: list[tuple[int, ...]] = [()]
    is_minor = np.array([(dim, number) in raw.minor for number in numbers.tolist()], bool)
    for group in np.lexsort((sizes, is_minor)):
        before, which = np.unique(labels[members[group]], return_inverse=True)
        labels[members[group]] = len(sets) + which
        sets += [(*sets[label], int(numbers[group])) for label in before]
    used, kept = np.unique(np.append(labels, 0), return_inverse=True)
    names = raw.names.get(dim, {})
    kind = "cell" if dim == raw.dim else "facet"
    if empty := [name for name, number in names.items() if number not in numbers]:
        raw.notes.append(f"The groups {empty} have no {kind}s and are left out.")
    names = {name: number for name, number in names.items() if name not in empty}
    return Tags(kind, kept[:-1].astype(np.int32), tuple(sets[i] for i in used), names)


def _coordinates(raw: RawMesh, cells: np.ndarray) -> np.ndarray:
    points, dim = raw.points, cells.shape[1] - 1
    if points.ndim != 2 or not dim <= points.shape[1] <= 3:
        raise BadMesh("its points have the wrong number of coordinates, so it is damaged")
    points = points.astype(float)
    is_used = np.zeros(len(points), bool)
    is_used[cells] = True
    if not (np.abs(used := points[is_used]) < 1e60).all():  # squares of areas would overflow
        raise BadMesh("it has coordinates that are not finite, or beyond 1e60. Repair the mesh")
    if points.shape[1] == dim:
        return points
    if (axes := plane_axes(used.min(axis=0), used.max(axis=0))) is None:
        raise BadMesh(
            "its triangles form a tilted or curved surface. Rotate a planar mesh so that x, y or z "
            "is constant. If this is the boundary of a solid, mesh the solid"
            + raw.gmsh_advice(". " + _ONLY_GROUPS.format("volume"))
        )
    return points[:, axes]
