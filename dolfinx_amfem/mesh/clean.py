"""From a `RawMesh` to simplices with tags."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np

from dolfinx_amfem.core.parallel import mix

from .adopt import MeshArrays
from .bend_raw import map_of_model, map_of_nodes
from .fields import shaped
from .geometry import corners_of_facets
from .plane import plane_axes
from .raw import BadMesh, Block, RawMesh
from .shapes import AS_BOX, BOX_FACES, BOXES, SIMPLICES, as_sets, distinct, num_corners
from .split import split
from .straightened import describe_dropped, describe_warps
from .tags import Tags

_ONLY_GROUPS = "Gmsh saves only the physical groups if there are any, so put the {} in one too"


def clean(raw: RawMesh, corners_only: bool) -> MeshArrays:
    """Check the cells, drop repeats and lower dimensions, attach the groups, and split."""
    blocks, dim = [block for block in raw.blocks if len(block.nodes)], raw.dim
    if any(b.shape in AS_BOX and b.nodes.shape[1] < num_corners(b.shape) for b in blocks):
        raise BadMesh("an element has too few nodes for its shape, so it is damaged")
    _check_shapes(raw, of_cells := [block for block in blocks if block.dim == dim])
    if any(block.nodes.min() < 0 or block.nodes.max() >= len(raw.points) for block in blocks):
        raise BadMesh("an element has a node that is not listed, so it is damaged")

    rows, tags = _gather(raw, dim)
    first, kind = distinct(rows)
    places = [np.zeros(len(b.nodes)) if b.places is None else b.places for b in of_cells]
    order = np.lexsort((first, np.concatenate(places)[first]))  # keep the order of the file
    cells, cell_of_row = rows[first[order]], np.argsort(order)[kind]
    cell_tags = _tags(raw, dim, len(cells), cell_of_row, tags)
    _tag_node_sets(raw, cells, cell_tags)
    if dim == 3 and (
        lines := [name for name in raw.names.get(1, {}) if name not in raw.names.get(2, {})]
    ):
        raw.notes.append(
            f"The groups {lines} are left out: only cells and facets have tags, not lines."
        )
    axes = _axes(raw, cells)
    x = raw.points[:, axes].astype(float)
    fields = {name: shaped(v, axes) for name, v in _fields(of_cells, cell_of_row).items()}
    arrays = MeshArrays(x, cells, cell_tags, facet_tags := _facet_tags(raw, cells), fields)
    if cells.shape[1] > dim + 1:
        arrays = _split(arrays, cell_tags, facet_tags)
    elif not (corners_only or raw.surfaces) and any(b.nodes.shape[1] > dim + 1 for b in of_cells):
        return replace(arrays, bend=map_of_nodes([b.nodes for b in of_cells], first[order], x))
    if raw.surfaces:  # warped faces and further nodes then no longer matter
        bend = map_of_model(raw, arrays.points, arrays.cells, axes)
        return replace(arrays, bend=bend, assumptions=())
    dropped = describe_dropped(MPI.COMM_SELF, [(b.shape, b.nodes) for b in of_cells], x)
    return replace(arrays, assumptions=dropped + arrays.assumptions)


def _split(boxes: MeshArrays, cell_tags: Tags, facet_tags: Tags) -> MeshArrays:
    given = MPI.COMM_SELF, boxes.cells, boxes.points, np.arange(len(boxes.points))
    simplices, columns = split(*given), [v.reshape(len(v), -1) for v in boxes.fields.values()]
    kinds = mix(np.column_stack([cell_tags.labels, *columns]) + 0.0)
    return MeshArrays(
        simplices.x,
        simplices.cells,
        replace(cell_tags, labels=cell_tags.labels[simplices.parents]),
        replace(facet_tags, labels=simplices.facet_labels(facet_tags.labels)),
        boxes.fields,
        describe_warps(*given, kinds, facet_tags.labels > 0),
        simplices.parents,
    )


def _fields(blocks: list[Block], cell_of_row: np.ndarray) -> dict[str, np.ndarray]:
    """The cell arrays, with NaN for the cells that one leaves out."""
    fields: dict[str, np.ndarray] = {}
    ends, count = np.cumsum([len(block.nodes) for block in blocks]), cell_of_row.max() + 1
    for block, cells in zip(blocks, np.split(cell_of_row, ends[:-1]), strict=True):
        for name, values in block.fields.items():
            if name not in fields or fields[name].shape[1:] != values.shape[1:]:
                fields[name] = np.full((count, *values.shape[1:]), np.nan)
            is_given = ~np.isnan(values).all(axis=tuple(range(1, values.ndim)))
            fields[name][cells[is_given]] = values[is_given]
    return {name: values for name, values in fields.items() if values.size}


def _local_facets(raw: RawMesh, cells: np.ndarray) -> np.ndarray:
    """The corners of each facet of one of these simplices or boxes."""
    return corners_of_facets(raw.dim) if cells.shape[1] == raw.dim + 1 else BOX_FACES[raw.dim]


def _facets_among(
    raw: RawMesh, cells: np.ndarray, nodes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The slots and the corners of the facets that have only these `nodes`."""
    corners = _local_facets(raw, cells)
    is_given = np.zeros(len(raw.points), bool)
    is_given[nodes] = True
    near = np.flatnonzero(is_given[cells].sum(axis=1) >= corners.shape[1])
    cell, facet = np.nonzero(is_given[cells[near]][:, corners].all(axis=2))
    facets = cells[near[cell, None], corners[facet]]
    has_area = as_sets(facets)[:, -raw.dim] >= 0
    return (near[cell] * len(corners) + facet)[has_area], facets[has_area]


def _facet_tags(raw: RawMesh, cells: np.ndarray) -> Tags:
    dim = raw.dim
    rows, tags = _gather(raw, dim - 1)
    rows, tags = rows[~np.ma.getmaskarray(tags)], tags[~np.ma.getmaskarray(tags)]
    slots, facets = _facets_among(raw, cells, rows)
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
    labels = np.zeros((len(cells), len(_local_facets(raw, cells))), np.int32)
    labels.ravel()[slots] = found.labels[of_slots]
    return Tags("facet", labels, found.sets, found.names)


def _tag_node_sets(raw: RawMesh, cells: np.ndarray, cell_tags: Tags) -> None:
    """Turn node sets, on which many programs put boundary conditions, into groups of facets."""
    dim, lost = raw.dim, []
    shape = (SIMPLICES if cells.shape[1] == dim + 1 else BOXES)[dim - 1]
    taken = set(_gather(raw, dim - 1)[1].compressed().tolist()) | set(raw.names.get(dim - 1, ()))
    free = max([raw.free_number(), *(key + 1 for key in raw.node_sets if isinstance(key, int))])
    for number, (key, nodes) in enumerate(raw.node_sets.items(), start=free):
        region = cells[cell_tags.select(key)] if key in cell_tags.names else cells
        if key in taken or len(np.unique(nodes)) < 2 or np.isin(region, nodes).all():
            continue  # it repeats a group of elements, or is a tagged point
        facets = _facets_among(raw, cells, nodes)[1]
        first, kind = distinct(facets)
        facets = facets[first[np.bincount(kind, minlength=len(first)) == 1]]
        if len(facets) == 0:
            lost.append(key)
        elif isinstance(key, str):
            raw.add_group(key, number, shape, facets)
        else:
            raw.add(shape, facets, key)
        raw.minor.add((dim - 1, number if isinstance(key, str) else key))
    if lost:
        raw.notes.append(
            f"The node sets {lost} hold no boundary facet and are left out. To tag interior "
            "facets, use Domain.tag_facets."
        )


def _check_shapes(raw: RawMesh, cells: list[Block]) -> None:
    if raw.dim < 2:
        raise BadMesh(
            "it has no triangles, tetrahedra or other cells. A file of facets goes with its mesh, "
            "as facets=" + raw.gmsh_advice(". " + _ONLY_GROUPS.format("domain"))
        )
    shapes = {block.shape for block in cells}
    if unknown := shapes - AS_BOX.keys():
        raise BadMesh(
            f"it has {min(unknown)} cells, which cannot be split. In ParaView, apply "
            "Tetrahedralize and save as .vtu"
        )


def _gather(raw: RawMesh, dim: int) -> tuple[np.ndarray, np.ma.MaskedArray]:
    """The corners and the tags of the elements of a dimension: as boxes, if any cell needs that."""
    blocks, corners = [block for block in raw.blocks if len(block.nodes)], AS_BOX
    if all(block.shape in SIMPLICES for block in blocks if block.dim == raw.dim):
        corners = {SIMPLICES[dim]: list(range(dim + 1))}
    chosen = [block for block in blocks if block.dim == dim and block.shape in corners]
    none = np.empty((0, len(corners[SIMPLICES[dim]])), np.int64)
    rows = [none, *(block.nodes[:, corners[block.shape]] for block in chosen)]
    tags = [np.ma.empty(0, np.int64), *(block.tags for block in chosen)]
    return np.concatenate(rows).astype(np.int64), np.ma.concatenate(tags)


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


def _axes(raw: RawMesh, cells: np.ndarray) -> list[int]:
    """The coordinates that the mesh spans."""
    points, dim = raw.points, raw.dim
    if points.ndim != 2 or not dim <= points.shape[1] <= 3:
        raise BadMesh("its points have the wrong number of coordinates, so it is damaged")
    points = points.astype(float)
    is_used = np.zeros(len(points), bool)
    is_used[cells] = True
    if not (np.abs(used := points[is_used]) < 1e60).all():  # squares of areas would overflow
        raise BadMesh("it has coordinates that are not finite, or beyond 1e60. Repair the mesh")
    if points.shape[1] == dim:
        return list(range(dim))
    if (axes := plane_axes(used.min(axis=0), used.max(axis=0))) is None:
        raise BadMesh(
            "its cells form a tilted or curved surface. Rotate a planar mesh so that x, y or z "
            "is constant. If this is the boundary of a solid, mesh the solid"
            + raw.gmsh_advice(". " + _ONLY_GROUPS.format("volume"))
        )
    return list(axes)
