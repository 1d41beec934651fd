"""Current densities in broken polynomials, from the user's data and from coils."""

from typing import Any, NamedTuple, Self

import numpy as np

from dolfinx_amfem.core.parallel import anywhere, collective
from dolfinx_amfem.fem.polynomials import Polynomials
from dolfinx_amfem.fem.sampler import Sampler
from dolfinx_amfem.mesh.domain import Domain, state_of
from dolfinx_amfem.mesh.geometry import corners_of_facets
from dolfinx_amfem.mesh.ordered import OrderedMesh
from dolfinx_amfem.mesh.state import State
from dolfinx_amfem.problems.hodge.kinds import broken, field_forms, flux_forms, kind_of
from dolfinx_amfem.problems.hodge.source import project_form
from dolfinx_amfem.problems.hodge.topology import Layout

from .flows import least_flows
from .statement import Coil

_WINDING = 2  # the degree of a coil's RT. It is fixed, so that all degrees solve one problem.


class Current(NamedTuple):
    """A current density J on the owned straight cells.

    Attributes:
        rows: Its projection J_h on broken polynomials, as (cells, nodes, components).
        oscillation: The root mean square of J − J_h in each cell.
        missed: How far the mean of J_h may be from that of J in each cell.
    """

    rows: np.ndarray
    oscillation: np.ndarray
    missed: np.ndarray

    def plus(self, factor: float, other: "Current") -> Self:
        """The sum with an `other` current times a `factor`."""
        return type(self)(
            self.rows + factor * other.rows,
            self.oscillation + abs(factor) * other.oscillation,
            self.missed + abs(factor) * other.missed,
        )


def read_current(sampler: Sampler, data: Any, degree: int) -> Current:
    """The `data` as `sampler` reads it, in polynomials of a `degree`. Collective."""
    proxy = field_forms(sampler.mesh.dim, 1).proxy(2)
    source = project_form("current_density", data, sampler, proxy, degree)
    return Current(*(part[: sampler.mesh.num_owned] for part in source[:3]))


class Winding:
    """The current of a `coil` at 1 A, fixed on a `domain`. All is collective.

    Messages call it `name`. The essential boundary of `layout` has a given H × n.
    """

    def __init__(self, name: str, coil: Coil, domain: Domain, layout: Layout) -> None:
        self._coil, self._first, state = coil, domain, state_of(domain)
        mesh, label = state.mesh, f"The coil {name!r}"
        is_inside = state.cell_tags.select(coil.tag)
        direction = np.array([1.0] if coil.direction is None else coil.direction)
        if mesh.dim == 2:
            if coil.cut is not None or direction[:-1].any():
                raise ValueError(
                    f"{label} flows along z, for the mesh is plane. Leave cut out, and give 1 or "
                    "-1 as direction."
                )
            self._turns = coil.turns * np.sign(direction[-1])
            return
        if coil.cut is None or len(direction) < 3:
            raise ValueError(
                f"{label} needs a cut and a direction in 3D: a facet tag with one cross-section, "
                "and a vector along which the current crosses it."
            )
        cut, skin = _cut_and_skin(label, state, coil, is_inside, layout)
        slots = np.flatnonzero(cut)
        agreement = mesh.geometry.normals(slots) @ direction / np.linalg.norm(direction)
        if anywhere(mesh.comm, np.abs(agreement) < 1e-6):
            raise ValueError(f"{label} has a direction along its cut. Give one that crosses it.")
        cut.ravel()[slots] *= np.sign(agreement)
        layout, owned = layout._replace(essential=skin), slice(mesh.num_owned)
        (rows,), rates = least_flows(state, _WINDING, layout, is_inside[owned], [cut])
        if not (flow := rates[0, 0]):
            raise ValueError(
                f"{label} has no way for a current through its cut. Its cells must form a loop "
                "that the cut crosses once, or end at both ends on walls without tangential_h."
            )
        # An RT function with no divergence is a polynomial of one degree less.
        nodes = broken(3, _WINDING - 1).nodes
        values = kind_of(flux_forms(3, _WINDING), 2).values(mesh, coil.turns / flow * rows, nodes)
        self._field = Polynomials(mesh.mesh, _WINDING - 1, values)

    def current(self, domain: Domain, sampler: Sampler, degree: int) -> Current:
        """It on a later `domain`, which `sampler` reads, in polynomials of a `degree`."""
        mesh, nothing = sampler.mesh, np.zeros(sampler.mesh.num_owned)
        kind, cells = broken(mesh.dim, degree), np.arange(mesh.num_owned)
        if mesh.dim == 3:
            return Current(self._field.evaluate(domain, cells, kind.nodes), nothing, nothing)
        unit = read_current(sampler, {self._coil.tag: 1.0}, degree)
        means = sampler.rule.weights @ kind.table(sampler.rule.points)[..., 0].T
        area = mesh.comm.allreduce(unit.rows[..., 0] @ means @ mesh.geometry.volumes[cells])
        return Current(0 * unit.rows, nothing, nothing).plus(self._turns / area, unit)


def _cut_and_skin(
    label: str, state: State, coil: Coil, is_inside: np.ndarray, layout: Layout
) -> tuple[np.ndarray, np.ndarray]:
    """The share of each slot of the owned cells in the cut, and the slots that nothing crosses."""
    mesh, geometry, owned = state.mesh, state.mesh.geometry, slice(state.mesh.num_owned)
    assert coil.cut is not None
    is_wall, inside = geometry.is_boundary()[owned], is_inside[owned, None]
    is_between = is_inside[geometry.facet_slots // 4].all(axis=1)[geometry.cell_facets[owned]]
    is_skin = inside & ~is_between
    is_skin.ravel()[layout.essential] = True
    is_cut = state.facet_tags.select(coil.cut)[owned] & inside & ~is_skin
    if not anywhere(mesh.comm, is_cut):
        raise ValueError(
            f"{label} has no facet of the cut {coil.cut!r} within its cells, or on a wall without "
            "tangential_h. Tag a cross-section with Domain.tag_facets."
        )
    cut, slots = np.where(is_wall, 1.0, 0.5) * is_cut, np.flatnonzero(is_cut)
    surface = np.flatnonzero(inside & (is_skin | is_wall) & ~is_cut)

    # An edge lies on the rim if only one facet of the cut has it.
    edges = mesh.facet_vertices(np.append(slots, surface))[:, corners_of_facets(2)].reshape(-1, 2)
    directory, count = mesh.directory(edges), 3 * len(slots)
    shares = np.append(cut.ravel()[slots].repeat(3), np.zeros(len(edges) - count))
    is_rim = directory.reduce(shares, np.add) == 1
    is_outer = directory.reduce(1.0 * (shares == 0), np.add) > 0
    with collective(mesh.comm):
        if (loose := np.flatnonzero(is_rim & ~is_outer)).size:
            raise ValueError(
                f"{label} has a cut that ends within its cells, at "
                f"{geometry.near_facet(slots[loose[0] // 3])}. Tag a whole cross-section."
            )
    # A wall that the coil runs along would short it. So it is skin, wherever it meets the rim.
    is_open = is_wall.ravel()[surface] & ~is_skin.ravel()[surface]
    beside = surface[is_open & is_rim[count:].reshape(-1, 3).any(axis=1)]
    walls = surface[is_open]
    is_skin.ravel()[walls[_in_planes(mesh, walls, beside)]] = True
    return cut, np.flatnonzero(is_skin)


def _in_planes(mesh: OrderedMesh, slots: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Whether each facet lies in the plane of one of the others, of any rank."""
    geometry, is_in = mesh.geometry, np.zeros(len(slots), bool)
    planes = np.hstack([geometry.normals(others), geometry.facet_corners(others)[:, 0]])
    corners, sizes = geometry.facet_corners(slots), geometry.diameters[slots // 4]
    for normal, point in np.concatenate(mesh.comm.allgather(planes)).reshape(-1, 2, 3):
        is_in |= np.abs((corners - point) @ normal).max(axis=1) < 1e-6 * sizes
    return is_in
