"""The `RawMesh` of a user's arrays, and of a model in Gmsh's API."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import numpy.typing as npt

from .raw import SIMPLICES, BadMesh, RawMesh
from .tags import checked_names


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
    raw, cells = RawMesh(x), _indices("cells", cells, range(3, x.shape[1] + 2), len(x))
    dim = cells.shape[1] - 1
    raw.add(SIMPLICES[dim], cells, _values("cell_tags", cell_tags, len(cells)))
    if facets is not None and np.size(facets):
        facets = _indices("facets", facets, range(dim, dim + 1), len(x))
        raw.add(SIMPLICES[dim - 1], facets, _values("facet_tags", facet_tags, len(facets)))
    raw.names[dim] = checked_names("cell", cell_names, dim)
    raw.names[dim - 1] = checked_names("facet", facet_names, dim - 1)
    return raw


def _indices(name: str, given: npt.ArrayLike | None, widths: range, count: int) -> np.ndarray:
    rows = np.asarray(given)
    if rows.ndim != 2 or rows.shape[1] not in widths or not _are_whole(rows):
        raise ValueError(
            f"{name} must have a row of {' or '.join(map(str, widths))} point indices each, not "
            f"shape {rows.shape} and type {rows.dtype}. Only triangles and tetrahedra can be cells."
        )
    if rows.size and not 0 <= rows.min() <= rows.max() < count:
        raise ValueError(
            f"{name} has indices from {rows.min()} to {rows.max()}, but the points are numbered "
            f"from 0 to {count - 1}. If yours count from 1, subtract 1."
        )
    return rows


def _values(name: str, given: npt.ArrayLike | None, count: int) -> np.ndarray | None:
    if given is None:
        return None
    values = np.ma.asarray(given)
    if values.shape not in ((), (count,), (count, 1)) or not _are_whole(values.compressed()):
        raise ValueError(f"{name} must be {count} integers, one for each row, or one for all.")
    return values.ravel()


def _are_whole(values: np.ndarray) -> bool:
    return values.dtype.kind in "biu" or (values.dtype.kind == "f" and (values % 1 == 0).all())


def from_gmsh(model: Any) -> RawMesh:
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
        for kind, _, nodes in zip(*model.mesh.getElements(dim, entity), strict=True):
            name, _, _, size, *_ = model.mesh.getElementProperties(kind)
            rows = order[np.searchsorted(ranked, nodes)].reshape(-1, size)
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
    return raw
