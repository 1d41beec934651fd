"""The bodies of a mesh, its essential boundary Γ, and the Betti numbers relative to Γ."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_amfem.core.parallel import anywhere, offset, total
from dolfinx_amfem.mesh.components import connect, join_pieces, label_boundaries
from dolfinx_amfem.mesh.geometry import corners_of_facets
from dolfinx_amfem.mesh.ordered import OrderedMesh
from dolfinx_amfem.mesh.state import State

from .statement import Essential


class Layout(NamedTuple):
    """What a problem needs to know of a domain besides its cells.

    Attributes:
        essential: The slots of the owned cells that lie in Γ.
        natural: Their other boundary slots.
        bodies: For each owned and ghost cell, its body. Cells that share a vertex have the same.
        lengths: For each body ℓ, the longest side of its bounding box.
    """

    essential: np.ndarray
    natural: np.ndarray
    bodies: np.ndarray
    lengths: np.ndarray


class Betti(NamedTuple):
    """The dimension of the harmonic forms, or if it is not exact a lower bound."""

    dimension: int
    is_exact: bool


def refuse_periods(state: State) -> None:
    """The Betti numbers and the solvers here are those of a body in space, and not on a torus."""
    if state.mesh.periods:
        raise ValueError(
            "This problem cannot be solved on a periodic domain; only MixedPoisson and "
            "CustomProblem can. Give the domain as it was before make_periodic."
        )


def layout_of(state: State, essential: Essential) -> Layout:
    """Divide the boundary, and measure the bodies. Collective."""
    mesh = state.mesh
    refuse_periods(state)
    slots = mesh.geometry.boundary[mesh.is_owned(mesh.geometry.boundary)]
    chosen = np.full(len(slots), essential is True)
    for tag in () if isinstance(essential, bool) else essential:
        selected = state.facet_tags.select(tag)
        if anywhere(mesh.comm, selected & ~mesh.geometry.is_boundary()):
            raise ValueError(
                f"The essential tag {tag!r} has interior facets. Use a tag of the boundary, or "
                "make these facets boundary with Domain.cut."
            )
        chosen |= selected.ravel()[slots]

    cells = mesh.cells[: mesh.num_owned]
    count, bodies = linked(mesh, cells)
    of_vertices = np.full(mesh.num_vertices, -1)
    of_vertices[cells] = bodies[:, None]
    used = of_vertices >= 0
    box = np.full((count, 6), -np.inf)
    x = mesh.geometry.x[used]
    np.maximum.at(box, of_vertices[used], np.hstack([x, -x]))
    box = total(mesh.comm, box, MPI.MAX)
    lengths = (box[:, :3] + box[:, 3:]).max(axis=1)
    return Layout(slots[chosen], slots[~chosen], mesh.with_ghosts(bodies), lengths)


def floating_parts(state: State, layout: Layout, k: int) -> tuple[np.ndarray, np.ndarray]:
    """The connected part of `state` for each cell, and the parts on which a constant is harmonic.

    That is for `k` = 0 a body with no essential facet in `layout`, and for k = n a component with
    no natural one.
    """
    mesh = state.mesh
    parts, holding = (
        (state.components(), layout.natural) if k else (layout.bodies, layout.essential)
    )
    is_held = np.zeros(mesh.comm.allreduce(parts.max(initial=0), MPI.MAX) + 1, np.int32)
    is_held[parts[holding // (mesh.dim + 1)]] = 1
    return parts, np.flatnonzero(total(mesh.comm, is_held) == 0)


def betti_number(state: State, layout: Layout, k: int) -> Betti:
    """The dimension of H^k(Ω, Γ) for Ω of `state` and Γ of `layout`, by counting. Collective.

    It is a lower bound in 3D if the boundary touches itself along an edge, or if Γ is a part of the
    boundary of a domain with tunnels, because it then matters how Γ winds around them.
    """
    mesh, comm, dim = state.mesh, state.mesh.comm, state.mesh.dim
    if k in (0, dim):
        return Betti(len(floating_parts(state, layout, k)[1]), True)
    first, last = (len(floating_parts(state, layout, j)[1]) for j in (0, dim))
    # b₀ − b₁ + b₂ − b₃ = χ(Ω) − χ(Γ), where b₀ is `first` and b_n is `last`.
    gamma = mesh.facet_vertices(layout.essential)
    mesh.cell_edges()
    whole = sum((-1) ** j * mesh.mesh.topology.index_map(j).size_global for j in range(dim + 1))
    euler = whole - _euler_characteristic(mesh, gamma)
    if dim == 2:
        return Betti(first + last - euler, True)

    # In the sequence H₁(Γ) → H₁(Ω) → H₁(Ω, Γ) → H₀(Γ) → H₀(Ω), b₁ counts the paths between
    # pieces of Γ, and the loops around tunnels that cannot be moved into Γ.
    bodies = len(layout.lengths)
    b1 = linked(mesh, gamma)[0] - (bodies - first)
    boundary = mesh.facet_vertices(np.append(layout.essential, layout.natural))
    is_exact = not anywhere(comm, _sharing(mesh, _edges(boundary)) > 2)
    if is_exact and anywhere(comm, len(layout.natural)):
        components = state.components()
        surfaces, solids = (
            comm.allreduce(int(labels.max(initial=0)), MPI.MAX)
            for labels in (label_boundaries(mesh, components), components)
        )
        tunnels = bodies + surfaces - solids - whole
        if anywhere(comm, len(gamma)):
            is_exact = tunnels == 0
        else:
            b1 += tunnels
    b2 = euler - first + b1 + last
    return Betti(max(b1, b1 - b2) if k == 1 else max(b2, 0), is_exact)


def linked(mesh: OrderedMesh, simplices: np.ndarray) -> tuple[int, np.ndarray]:
    """How many groups the ranks' simplices form through common vertices, and the group of each."""
    used = np.zeros(mesh.num_vertices, bool)
    used[simplices] = True
    rows = (np.cumsum(used, dtype=np.int32) - 1)[simplices]
    pairs = np.column_stack([rows[:, 0].repeat(rows.shape[1] - 1), rows[:, 1:].ravel()])
    count, pieces = connect(int(used.sum()), pairs)
    pieces = pieces + offset(mesh.comm, count)
    shared = mesh.shared[used]
    vertices = np.flatnonzero(used)[shared, None]
    lowest = mesh.directory(vertices).reduce(pieces[shared], np.minimum)
    links = np.column_stack([pieces[shared], lowest])
    groups = join_pieces(mesh.comm, mesh.comm.allreduce(count), links)
    return int(groups.max(initial=-1)) + 1, groups[pieces[rows[:, 0]]]


def _euler_characteristic(mesh: OrderedMesh, facets: np.ndarray) -> int:
    faces = [facets.reshape(-1, 1), *([_edges(facets)] if mesh.dim == 3 else []), facets]
    local = sum((-1) ** j * (1 / _sharing(mesh, rows)).sum() for j, rows in enumerate(faces))
    return round(mesh.comm.allreduce(local))


def _edges(triangles: np.ndarray) -> np.ndarray:
    return triangles[:, corners_of_facets(2)].reshape(-1, 2)


def _sharing(mesh: OrderedMesh, simplices: np.ndarray) -> np.ndarray:
    """How often each simplex stands in the lists of all ranks."""
    return mesh.directory(simplices).reduce(np.ones(len(simplices), np.int64), np.add)
