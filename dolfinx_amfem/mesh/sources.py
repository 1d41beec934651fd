"""The `RawMesh` of a user's arrays, and of a model in Gmsh's API."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import numpy.typing as npt

from .bend_gmsh import cad_surfaces, curved_entities
from .raw import BadMesh, RawMesh
from .tags import checked_names

# For each dimension, the shape with each number of corners.
_SHAPES = {
    1: {2: "line"},
    2: {3: "triangle", 4: "quadrilateral"},
    3: {4: "tetrahedron", 5: "pyramid", 6: "prism", 8: "hexahedron"},
}
_HIGH_PRISMS = (90, 91, *range(106, 118))  # Gmsh makes these types, but fails to describe them


def from_arrays(
    points: npt.ArrayLike | None,
    cells: npt.ArrayLike | None,
    cell_tags: npt.ArrayLike | None,
    facets: npt.ArrayLike | None,
    facet_tags: npt.ArrayLike | None,
    cell_names: Mapping[str, int] | None,
    facet_names: Mapping[str, int] | None,
) -> RawMesh:
    """Check the arguments of `Domain.from_arrays`."""
    x = np.asarray(points, float)
    if x.ndim != 2 or x.shape[1] not in (2, 3):
        raise ValueError(f"points must have a row of 2 or 3 coordinates each, not shape {x.shape}.")
    if (facets is None) != (facet_tags is None):
        raise ValueError("Give facets and facet_tags together: the points and the tag of each.")
    raw = RawMesh(x)
    _add(raw, "cell", cells, cell_tags, _SHAPES[2] | _SHAPES[x.shape[1]])
    if (dim := raw.dim) == 3 and any(block.dim == 2 for block in raw.blocks):
        raise ValueError("cells has both triangles and solids. Give the triangles as facets.")
    if dim and facets is not None and not _is_empty(facets):
        _add(raw, "facet", facets, facet_tags, _SHAPES[dim - 1])
    raw.names[dim] = checked_names("cell", cell_names, dim)
    raw.names[dim - 1] = checked_names("facet", facet_names, dim - 1)
    return raw


def _is_empty(rows: Any) -> bool:
    return len(rows) == 0 if isinstance(rows, list | tuple) else np.size(rows) == 0


def _add(
    raw: RawMesh, kind: str, given: Any, tags: npt.ArrayLike | None, shapes: dict[int, str]
) -> None:
    """Add an array of elements, or a list of rows that differ in length."""
    try:
        parts = [(rows := np.asarray(given), np.arange(len(np.atleast_1d(rows))))]
    except ValueError:
        widths = np.array([np.size(row) for row in given])
        alike = [np.flatnonzero(widths == width) for width in np.unique(widths)]
        parts = [(np.array([given[i] for i in places]), places) for places in alike]
    for rows, places in parts:
        _check_indices(f"{kind}s", rows, sorted(shapes), len(raw.points))
        values = _values(f"{kind}_tags", tags, len(given))
        if values is not None and len(values) > 1:
            values = values[places]
        raw.add(shapes[rows.shape[1]], rows, values, places=places)


def _check_indices(name: str, rows: np.ndarray, widths: list[int], count: int) -> None:
    if rows.ndim != 2 or rows.shape[1] not in widths or not _are_whole(rows):
        raise ValueError(
            f"{name} must have a row of {' or '.join(map(str, widths))} point indices each, not "
            f"shape {rows.shape} and type {rows.dtype}. Give only the corners."
        )
    if rows.size and not 0 <= rows.min() <= rows.max() < count:
        raise ValueError(
            f"{name} has indices from {rows.min()} to {rows.max()}, but the points are numbered "
            f"from 0 to {count - 1}. If yours count from 1, subtract 1."
        )


def _values(name: str, given: npt.ArrayLike | None, count: int) -> np.ndarray | None:
    if given is None:
        return None
    values = np.ma.asarray(given)
    if values.shape not in ((), (count,), (count, 1)) or not _are_whole(values.compressed()):
        raise ValueError(f"{name} must be {count} integers, one for each row, or one for all.")
    return values.ravel()


def _are_whole(values: np.ndarray) -> bool:
    return values.dtype.kind in "biu" or (values.dtype.kind == "f" and (values % 1 == 0).all())


def from_gmsh(model: Any, curved: bool | None) -> RawMesh:
    """All elements of the current model, with its physical groups."""
    if not hasattr(model, "getPhysicalGroups"):
        raise TypeError(f"Expected gmsh.model, not {model!r}. For a file, use read_domain.")
    numbers, x, _ = model.mesh.getNodes()
    raw, order = RawMesh(np.reshape(x, (-1, 3)), is_from_gmsh=True), np.argsort(numbers)
    if len(numbers) == 0:
        raise BadMesh("it has no nodes. Call gmsh.model.mesh.generate first")
    ranked, loose = np.asarray(numbers)[order], [0, 0, 0, 0]
    for dim, entity in model.getEntities():
        if model.getParent(dim, entity)[0] > dim:  # a cut between partitions
            continue
        groups = [abs(int(group)) for group in model.getPhysicalGroupsForEntity(dim, entity)]
        for kind, elements, nodes in zip(*model.mesh.getElements(dim, entity), strict=True):
            name = "Prism" if kind in _HIGH_PRISMS else model.mesh.getElementProperties(kind)[0]
            rows = order[np.searchsorted(ranked, nodes)].reshape(len(elements), -1)
            raw.add(shape := name.split()[0].lower(), rows, groups[0] if groups else None)
            for group in groups[1:]:
                raw.add(shape, rows, group)
            loose[dim] += 0 if groups else len(rows)
    for dim, group in model.getPhysicalGroups():
        if name := model.getPhysicalName(dim, group):
            raw.names.setdefault(dim, {})[name] = group
    if loose[raw.dim] and model.getPhysicalGroups(raw.dim):
        raw.notes.append(
            f"{loose[raw.dim]} cells are in no physical group. They are kept without a tag, though "
            "Gmsh would not save them. Put them in a group, or remove them from the model."
        )
    if curved:
        raw.surfaces = cad_surfaces(model, raw.dim)
    elif curved is None and curved_entities(model, raw.dim):
        raw.notes.append(
            "It has curved lines or surfaces, but results and bounds will be those of the mesh. "
            "Pass curved=True for the true shape, or curved=False to silence this."
        )
    return raw
