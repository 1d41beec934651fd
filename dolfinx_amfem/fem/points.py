"""The values of fields at points that a user names."""

from collections.abc import Mapping
from weakref import WeakKeyDictionary

import numpy as np
import numpy.typing as npt
from dolfinx import fem, geometry
from dolfinx.mesh import Mesh

from dolfinx_amfem.core.communicators import comm_of
from dolfinx_amfem.core.parallel import anywhere, collective, total
from dolfinx_amfem.mesh.bend_host import shape_of
from dolfinx_amfem.mesh.domain import Domain, state_of
from dolfinx_amfem.mesh.geometry import format_point
from dolfinx_amfem.mesh.ordered import OrderedMesh

from .evaluation import values_in_cells
from .polynomials import Polynomials
from .preimages import in_patches, in_slivers
from .reference import basis, element

# A tree of all cells costs about so many searches without one. After those it is built and kept.
_FEW = 10


def values_at(
    domain: Domain, fields: Mapping[str, fem.Function | Polynomials], points: npt.ArrayLike
) -> dict[str, np.ndarray]:
    """For each field the values (points, *shape), the same on all ranks. Collective.

    At a point that several cells share, the value is the mean of theirs.

    Args:
        domain: The domain.
        fields: Functions on its mesh, or rows as `Polynomials` on its ordered mesh.
        points: A row for each point, the same on all ranks.
    """
    mesh = domain.mesh
    x = _checked_points(mesh, points)
    found, cells, straight = locate(domain, x)
    counts = total(mesh.comm, np.bincount(found, minlength=len(x)))
    if (outside := np.flatnonzero(counts == 0)).size:
        more = f", as do {len(outside) - 1} more" if len(outside) > 1 else ""
        raise ValueError(
            f"The point {format_point(x[outside[0], : mesh.topology.dim])} lies outside the mesh"
            f"{more}. Give a row for each point, inside the mesh or on its boundary."
        )
    results = {}
    for name, field in fields.items():
        values = _in_cells(field, cells, straight)
        sums = np.zeros((len(x), *values.shape[1:]))
        np.add.at(sums, found, values)
        results[name] = (total(mesh.comm, sums).T / counts).T
    return results


def _checked_points(mesh: Mesh, points: npt.ArrayLike) -> np.ndarray:
    dim = mesh.topology.dim
    with collective(comm_of(mesh)):
        advice = f"points must have a row of {dim} finite coordinates for each point"
        try:
            given = np.atleast_2d(np.asarray(points, float))
        except (TypeError, ValueError) as error:
            raise ValueError(f"{advice}: {error}") from error
        given = given.reshape(0, dim) if given.size == 0 else given
        if given.ndim != 2 or given.shape[1] not in (dim, 3):
            raise ValueError(f"{advice}, not the shape {given.shape}.")
        if not np.isfinite(given).all() or given[:, dim:].any():
            raise ValueError(f"{advice}.")
    if anywhere(comm_of(mesh), not np.array_equal(given, comm_of(mesh).bcast(given))):
        raise ValueError("The ranks give different points. Give the same on all.")
    return np.pad(given, [(0, 0), (0, 3 - given.shape[1])])


def locate(domain: Domain, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """All pairs of a point x (n, 3) and an owned cell that holds it. Collective.

    Returns:
        For each pair the index of the point, the cell, and the point's place in the straight mesh.
    """
    state = state_of(domain)
    mesh, comm = state.mesh.mesh, state.mesh.comm
    if domain not in _SEARCHES:
        _SEARCHES[domain] = _Search(state.mesh)
    search = _SEARCHES[domain]
    (found, cells), blur = search.pairs(mesh, x), search.blur
    more = found[:0], cells[:0], x[:0]
    if bend := state.bend:
        found, cells = found[~bend.is_bent[cells]], cells[~bend.is_bent[cells]]
        points, roots, straight = in_patches(bend, x, blur.max())
        pairs, holders = search.pairs(mesh, straight)
        pairs, holders = np.array([pairs, holders])[:, bend.roots[holders] == roots[pairs]]
        more = points[pairs], holders, straight[pairs]
    elif state.projections:
        outside = np.flatnonzero(total(comm, np.bincount(found, minlength=len(x))) == 0)
        with collective(comm):
            points, holders = in_slivers(state, x[outside], blur.max())
        more = outside[points], holders, x[outside[points]]
    return np.append(found, more[0]), np.append(cells, more[1]), np.vstack([x[found], more[2]])


class _Search:
    """Finds the straight cells of one domain that hold points. It holds no mesh.

    Attributes:
        blur: On each axis, by how much a point may miss its cell.
    """

    def __init__(self, mesh: OrderedMesh) -> None:
        low, high = mesh.geometry.box(mesh.comm)
        self.blur = 1e-12 * (high - low) + 4 * np.spacing(np.maximum(-low, high))
        self._tree: geometry.BoundingBoxTree | None = None
        self._searches = 0

    def pairs(self, mesh: Mesh, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pairs of a point and an owned cell that holds it."""
        dim, simplices, blur = mesh.topology.dim, shape_of(mesh).straight, self.blur
        self._searches += 1
        if (tree := self._tree) is None:
            near = np.arange(len(simplices.nodes))
            if self._searches <= _FEW:  # leave out the cells wholly to one side of the points' box
                below = simplices.x < x.min(axis=0, initial=np.inf) - blur
                beyond = simplices.x > x.max(axis=0, initial=-np.inf) + blur
                sides = np.packbits(np.hstack([below, beyond]), axis=1)[:, 0]
                near = near[np.bitwise_and.reduce(sides[simplices.nodes.T]) == 0]
            if len(near) == 0:
                return near, near
            tree = geometry.bb_tree(mesh, dim, padding=blur.max(), entities=near.astype(np.int32))
            self._tree = tree if len(near) == len(simplices.nodes) else None
        boxes = geometry.compute_collisions_points(tree, x)
        found, cells = np.repeat(np.arange(len(x)), np.diff(boxes.offsets)), boxes.array
        weights, gradients = simplices.barycentric(cells, x[found])
        is_inside = (weights >= -np.abs(gradients) @ blur[:dim]).all(axis=1)
        return found[is_inside], cells[is_inside]


_SEARCHES: WeakKeyDictionary[Domain, _Search] = WeakKeyDictionary()


def _in_cells(field: fem.Function | Polynomials, cells: np.ndarray, x: np.ndarray) -> np.ndarray:
    mesh = field.mesh if isinstance(field, Polynomials) else field.function_space.mesh
    weights = shape_of(mesh).straight.barycentric(cells, x)[0]
    if not isinstance(field, Polynomials):
        return values_in_cells(field, cells, weights[:, None])[:, 0]
    table = basis(element("DG", mesh.topology.dim, field.degree), weights[:, 1:].copy())
    values = np.einsum("ci,ciw->cw", table, field.rows[cells])
    return values[:, 0] if values.shape[1] == 1 else values
