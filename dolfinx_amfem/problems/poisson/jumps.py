"""Find where a held potential jumps. The true flux has infinite energy there. All is collective."""

from mpi4py import MPI

import numpy as np

from dolfinx_amfem.core.parallel import largest, mean, sum_over_ranks
from dolfinx_amfem.fem.lattices import integer_points
from dolfinx_amfem.fem.pieces import Piece
from dolfinx_amfem.fem.reference import barycentric, basis, element
from dolfinx_amfem.fem.sampler import Sampler
from dolfinx_amfem.mesh.geometry import format_point

from .fans import boundary_corners
from .load import Load
from .system import System

# The search for a jump narrows a step down by this factor, so many times.
_ZOOM, _ZOOMS = 64, 6


def explain_jump(where: str) -> str:
    """Why no tolerance can be met."""
    return (
        f"The Dirichlet data jumps at {where}, so the true flux has infinite energy and no bound "
        "exists. Make the data continuous, or put a Neumann boundary between its pieces."
    )


def find_flaw(system: System, load: Load) -> str | None:
    """Why the flux of a load has infinite energy, with the remedy; None if it has not."""
    if load.flaws:
        return load.flaws[0]
    parts = system.parts[:, None] + 1.0
    if system.num_parts and (
        where := _place(system, differing(system, system.is_held, parts, 0.0))
    ):
        return (
            f"At {where} a tag of total_flow touches Dirichlet boundary or another such tag. Their "
            "potentials differ, so the true flux has infinite energy and no bound exists. Put a "
            "Neumann or Robin boundary between them."
        )
    where = find_jump(system, load)
    return where and explain_jump(where)


def find_jump(system: System, load: Load) -> str | None:
    """A vertex at which the potentials of held facets differ, if there is any."""
    return _place(system, conflicts(system, load, system.is_held))


def conflicts(system: System, load: Load, is_chosen: np.ndarray) -> np.ndarray:
    """For each corner of each boundary facet, whether chosen facets differ in potential there."""
    comm, means = system.mesh.comm, load.potentials.means
    values = means[:, None] if load.nodes is None else load.nodes[:, : system.mesh.dim]
    chosen = load.potentials.at(is_chosen)
    noise = 1e-8 * largest(comm, chosen - mean(comm, chosen)) + 1e-14 * abs(load.datum)
    return differing(system, is_chosen, values, noise)


def differing(
    system: System, is_chosen: np.ndarray, values: np.ndarray, noise: float
) -> np.ndarray:
    """For each corner of each chosen facet, whether its value differs from the mean there.

    Args:
        system: The system.
        is_chosen: The boundary facets that count.
        values: One for each facet, or for each of its corners. Those that are not finite are none.
        noise: A difference that is none, besides the rounding of the mean.
    """
    index_map, vertices = boundary_corners(system)
    values = np.broadcast_to(values, vertices.shape)
    is_known = is_chosen[:, None] & np.isfinite(values)
    values, weights = np.where(is_known, values, 0), 1.0 * is_known
    size = index_map.size_local + index_map.num_ghosts
    sums = [np.bincount(vertices.ravel(), v.ravel(), size) for v in (values, weights)]
    at = sum_over_ranks(index_map, np.column_stack(sums).astype(float))[vertices]
    gaps = np.abs(values - at[..., 0] / np.maximum(at[..., 1], 1))
    return is_known & (gaps > noise + 1e-14 * np.abs(values))


def find_jump_within_facets(
    sampler: Sampler, system: System, load: Load, covered: list[Piece]
) -> list[str]:
    """Narrow down the steepest step on the roughest facet of some pieces, and see if it stays."""
    assert load.nodes is not None
    mesh, elements, g = system.mesh, system.elements, load.potentials
    rows = np.searchsorted(system.slots, np.concatenate([piece[2] for piece in covered]))
    fine, values = element("Lagrange", mesh.dim - 1, elements.boundary_degree), g.at(rows)
    interpolant = (load.nodes[rows] - values[:, :1]) @ basis(fine, elements.facet_rule.points).T
    misfits = np.nan_to_num(np.abs(interpolant - (values - values[:, :1])).max(axis=1), posinf=0)
    misfits += g.everywhere(g.missed.rest)[rows] * system.is_rough[system.cells[rows]]
    misfit, rank = mesh.comm.allreduce((misfits.max(initial=0), mesh.comm.rank), MPI.MAXLOC)
    spread = max(largest(mesh.comm, values - mean(mesh.comm, values)), misfit)
    if misfit <= 1e-5 * spread + 1e-13 * largest(mesh.comm, values):
        return []
    slot = system.slots[rows[[misfits.argmax()] if rank == mesh.comm.rank else []]]
    grid, pairs = integer_points(mesh.dim - 1, _ZOOM)
    points, steps = grid / _ZOOM, []
    for _ in range(_ZOOMS + 1):
        values = mesh.comm.bcast(sampler.at(covered, ((),), slot, points), rank)[0, :, 0]
        rises = np.nan_to_num(np.abs(values[pairs[0]] - values[pairs[1]]), posinf=0)
        steps.append(rises.max())
        start, end = points[pairs[:, rises.argmax()]]
        points, pairs = np.linspace(start, end, _ZOOM + 1), integer_points(1, _ZOOM)[1]
    if steps[-1] <= max(0.9 * steps[-3], 1e-4 * spread):
        return []
    x = mesh.comm.bcast(barycentric(points[:1]) @ mesh.geometry.facet_corners(slot), rank)
    return [explain_jump(format_point(x[0, 0, : mesh.dim]))]


def first_text(comm: MPI.Intracomm, texts: list[str]) -> str | None:
    """The first of the texts on the first rank that has any."""
    root = comm.allreduce(comm.rank if texts else comm.size, MPI.MIN)
    return None if root == comm.size else comm.bcast(texts[:1], root)[0]


def _place(system: System, is_found: np.ndarray) -> str | None:
    """The position of one of the flagged corners of boundary facets."""
    corners = system.mesh.geometry.facet_corners(system.slots[is_found.any(axis=1)])
    points = corners[is_found[is_found.any(axis=1)]][:1, : system.mesh.dim]
    return first_text(system.mesh.comm, [format_point(point) for point in points])
