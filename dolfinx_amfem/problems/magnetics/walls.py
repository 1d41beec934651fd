"""The walls Γ_H with a given H × n, the others Γ_B, and the choices that their topology leaves.

Each further piece of Γ_H and each loop takes either a magnetomotive force (mmf) or a flux.

- Pieces that Γ_B joins get zero mmf along it. B gains a *partner* that passes between them.
- All else gets zero flux: H gains a curl-free *loop field* that is no gradient of a potential.

The partners and the loop fields are orthogonal, and together as many as the harmonic forms.
"""

from collections.abc import Iterator

import numpy as np

from dolfinx_amfem.core.parallel import anywhere, collective, sum_over_ranks, total
from dolfinx_amfem.fem.data import pieces
from dolfinx_amfem.fem.pieces import cover
from dolfinx_amfem.fem.reference import on_facet, quadrature
from dolfinx_amfem.mesh.components import connect
from dolfinx_amfem.mesh.domain import Domain, state_of
from dolfinx_amfem.mesh.geometry import corners_of_edges, format_point
from dolfinx_amfem.mesh.state import State
from dolfinx_amfem.problems.hodge.kinds import Kind, field_forms, flux_forms, kind_of
from dolfinx_amfem.problems.hodge.solvers.base import Solver
from dolfinx_amfem.problems.hodge.solving import Task
from dolfinx_amfem.problems.hodge.space import Space
from dolfinx_amfem.problems.hodge.topology import betti_number, layout_of, linked

from .flows import least_flows
from .points import Group, Points
from .statement import Statement, uniform_field


class Walls:
    """Those of `problem` on a `domain`. All is collective.

    Attributes:
        of_h: The layout whose essential boundary is Γ_H.
        of_b: That of Γ_B.
        applied: H₀, if the walls that have a field all have the same; otherwise zero.
    """

    def __init__(self, problem: Statement, domain: Domain) -> None:
        self.domain, self.state = domain, state_of(domain)
        mesh, given = self.state.mesh, pieces("tangential_h", problem.tangential_h)
        covered, _ = cover(given, domain, "facet", mesh.geometry.boundary)
        parts = [slots[mesh.is_owned(slots)] for _, _, slots in covered]
        vectors = [uniform_field(label, value, mesh.dim) for label, value, _ in covered]
        distinct = {tuple(vector) for vector in vectors if vector.any()}
        self.applied = np.array(*distinct) if len(distinct) == 1 else np.zeros(mesh.dim)
        slots, layout = np.concatenate([np.empty(0, np.intp), *parts]), layout_of(self.state, False)
        rest = np.setdiff1d(layout.natural, slots)
        self.of_h = layout._replace(essential=slots, natural=rest)
        self.of_b = layout._replace(essential=rest, natural=slots)

        # What remains to be given on each facet of Γ_H, besides H₀.
        counts = [len(part) for part in parts]
        self._rests = np.reshape(vectors, (-1, mesh.dim)).repeat(counts, axis=0) - self.applied
        self._refuse_rests_on_curves()
        normals, sizes = mesh.geometry.normals(slots), np.linalg.norm(self._rests, axis=1)
        along = self._rests - normals * (self._rests * normals).sum(axis=1, keepdims=True)
        self._rests[np.linalg.norm(along, axis=1) < 1e-9 * sizes] = 0
        self.is_lifted = anywhere(mesh.comm, self._rests)

    def lifting(self, space: Space) -> np.ndarray:
        """The rows of a field of a `space` that, with H₀, has the given H × n."""
        mesh, kind = self.state.mesh, kind_of(space.forms, 1)
        cells, facets = np.divmod(self.of_h.essential, mesh.dim + 1)
        places = np.array(space.element.entity_closure_dofs[mesh.dim - 1])[facets]
        dofs, values = space.dofs[cells[:, None], places], np.zeros(places.shape)
        for axis, weights in zip(np.eye(mesh.dim), self._rests.T, strict=True):
            values += weights[:, None] * kind.interpolated(mesh, axis[None])[cells[:, None], places]
        sums, counts = (
            sum_over_ranks(space.index_map, 1.0 * np.bincount(dofs.ravel(), w, len(space.is_free)))
            for w in (values.ravel(), None)
        )
        means = sums / np.maximum(counts, 1)
        noise = 1e-8 * np.abs(self._rests).max(axis=1) * mesh.geometry.diameters[cells]
        is_torn = (np.abs(means[dofs] - values).max(axis=1) > noise) & (noise > 0)
        with collective(mesh.comm):
            if is_torn.any():
                where = mesh.geometry.near_facet(self.of_h.essential[is_torn.argmax()])
                raise ValueError(
                    f"At {where} two walls meet whose tangential_h differ along their common edge, "
                    "which takes infinite energy. Give both the same vector."
                )
        return means[space.dofs[: mesh.num_owned]]

    def _refuse_rests_on_curves(self) -> None:
        mesh, bend, slots = self.state.mesh, self.state.bend, self.of_h.essential
        if not bend:
            return
        points = np.array(
            [on_facet(quadrature(mesh.dim - 1, 4).points, i) for i in range(mesh.dim + 1)]
        )
        cells, facets = np.divmod(slots, mesh.dim + 1)
        heights = (bend.displacements(cells, points[facets]) * self._rests[:, None]).sum(axis=2)
        noise = 1e-9 * np.abs(self._rests).max(axis=1) * mesh.geometry.diameters[cells]
        if anywhere(mesh.comm, np.ptp(heights, axis=1) > noise):
            raise ValueError(
                "A curved wall has another tangential_h than the other walls. Give one vector for "
                "all of them, or 0.0 on flat ones."
            )


class Paths:
    """Paths along Γ_B between the pieces of Γ_H, as far from the currents as can be. Collective.

    Where there are several pieces, all ranks hold the edges of the boundary.

    Args:
        walls: The walls.
        is_live: Whether each owned cell has a current.

    Attributes:
        joined: The pairs of pieces that a path joins.
        assumptions: A sentence on each path.
    """

    def __init__(self, walls: Walls, is_live: np.ndarray) -> None:
        self._walls, mesh = walls, walls.state.mesh
        self._count, self._pieces = linked(mesh, mesh.facet_vertices(walls.of_h.essential))
        self.joined: list[tuple[int, int]] = []
        self.assumptions: list[str] = []
        if self._count < 2:
            return
        cells, facets = np.divmod(walls.of_h.natural, mesh.dim + 1)
        rows, edges = np.nonzero((corners_of_edges(mesh.dim) != facets[:, None, None]).all(axis=2))
        self._edges = cells, edges = cells[rows], edges
        corners = cells[:, None], corners_of_edges(mesh.dim)[edges]
        middles = mesh.geometry.corners()[corners].mean(axis=1)
        held = mesh.global_vertices[mesh.facet_vertices(walls.of_h.essential)].ravel()
        ends, middles, is_wet, held, piece = (
            np.concatenate(mesh.comm.allgather(part))
            for part in (
                *(mesh.global_vertices[mesh.cells[corners]], middles, is_live[cells]),
                *(held, self._pieces.repeat(mesh.dim)),
            )
        )
        self._held, first = np.unique(held, return_index=True)
        self._of_held = piece[first]
        # The graph has a node for each piece, and one for each other vertex.
        nodes = self._count + np.unique(ends, return_inverse=True)[1].reshape(ends.shape)
        nodes = np.where((found := self._piece_of(ends)) < 0, nodes, found)
        order = np.lexsort([-_distances(walls.state, is_live, middles), is_wet])
        order = order[np.sort(np.unique(np.sort(nodes[order]), axis=0, return_index=True)[1])]
        self._steps = np.zeros((self._count, len(nodes)), np.int8)  # from a group's first piece
        for root, end, places, signs in _tree_paths(nodes[order], self._count):
            self._steps[end, order[places]] = signs
            self.joined.append((root, end))
            self.assumptions.append(
                "The currents leave no magnetomotive force between two walls with tangential_h, "
                f"along the boundary by {format_point(middles[order[max(places)], : mesh.dim])}."
            )

    def without_mmf(self, kind: Kind, rows: np.ndarray) -> np.ndarray:
        """The `rows` of a field of a `kind`, less the gradient that has its mmf on the paths."""
        if not self.joined:
            return rows
        mesh = self._walls.state.mesh
        (points, weights), (cells, edges) = quadrature(1, kind.element.degree), self._edges
        ends = np.eye(mesh.dim + 1)[:, 1:][corners_of_edges(mesh.dim)]
        along = np.array([kind.table(a + points * (b - a)) @ (b - a) @ weights for a, b in ends])
        forces = np.concatenate(mesh.comm.allgather((rows[cells] * along[edges]).sum(axis=1)))
        levels = np.append(self._steps @ forces, 0.0)
        hats = levels[self._piece_of(mesh.global_vertices[mesh.cells[: mesh.num_owned]])]
        return rows - kind.from_kind(kind_of(field_forms(mesh.dim, 1), 0, True), hats)

    def partners(self) -> list[np.ndarray]:
        """The rows in RT1 of a unit flux between each joined pair, with none into other pieces."""
        if not self.joined:
            return []
        walls, mesh = self._walls, self._walls.state.mesh
        cuts = np.zeros((self._count, mesh.num_owned, mesh.dim + 1))
        cuts[self._pieces, *np.divmod(walls.of_h.essential, mesh.dim + 1)] = 1
        is_inside = np.ones(mesh.num_owned, bool)
        rows, rates = least_flows(walls.state, 1, walls.of_b, is_inside, list(cuts))
        wanted = np.diff(np.eye(self._count)[self.joined], axis=1)[:, 0]
        return list(np.tensordot(np.linalg.lstsq(rates, wanted.T, rcond=1e-12)[0].T, rows, 1))

    def _piece_of(self, vertices: np.ndarray) -> np.ndarray:
        """That of each global vertex; −1 off Γ_H."""
        places = np.searchsorted(self._held, vertices).clip(max=len(self._held) - 1)
        return np.where(self._held[places] == vertices, self._of_held[places], -1)


def loop_fields(walls: Walls, partners: list[np.ndarray]) -> list[np.ndarray]:
    """The harmonic forms of `walls` that are orthogonal to `partners`, as rows in N1curl1."""
    mesh, forms = walls.state.mesh, field_forms(walls.state.mesh.dim, 1)
    if betti_number(walls.state, walls.of_h, 1) == (len(partners), True):
        return []

    def rows_of(solver: Solver) -> list[np.ndarray]:
        return [solver.system.u.rows(q)[: mesh.num_owned] for q in solver.kernel.forms]

    found = Task(walls.domain, forms, walls.of_h, loads=0).run(rows_of)
    if not partners:
        return found
    points = Points(mesh, [Group(np.arange(mesh.num_owned), quadrature(mesh.dim, 2), False)])
    fields = [points.field(kind_of(forms, 1), q) for q in found]
    fluxes = [points.field(kind_of(flux_forms(mesh.dim, 1), mesh.dim - 1), p) for p in partners]
    mixtures = np.linalg.svd([[points.product(p, q) for q in fields] for p in fluxes])[2]
    return list(np.tensordot(mixtures[len(partners) :], found, 1))


def _tree_paths(edges: np.ndarray, count: int) -> Iterator[tuple[int, int, list[int], list[int]]]:
    """Paths among the first `count` nodes of a graph, whose latest edge is as early as can be.

    Each has its first and last node, and the place and the sense of each of its `edges`.
    """
    from scipy.sparse import coo_array, csgraph

    size = int(edges.max(initial=count - 1)) + 1
    graph = coo_array((np.arange(1.0, len(edges) + 1), tuple(edges.T)), (size, size))
    tree, groups = csgraph.minimum_spanning_tree(graph), connect(size, edges)[1][:count]
    tree = (tree + tree.T).tocsr()
    for end, root in enumerate(np.argmax(groups[:, None] == groups, axis=1).tolist()):
        before, node, places, signs = csgraph.breadth_first_order(tree, root)[1], end, [], []
        while node != root:
            places.append(int(tree[node, before[node]]) - 1)
            signs.append(1 if edges[places[-1], 1] == node else -1)
            node = before[node]
        if places:
            yield root, end, places, signs


def _distances(state: State, is_live: np.ndarray, x: np.ndarray) -> np.ndarray:
    """From the centre of the live cells, moved a little so that no symmetry gives a tie."""
    geometry, comm, cells = state.mesh.geometry, state.mesh.comm, np.flatnonzero(is_live)
    (low, high), volumes = geometry.box(comm), geometry.volumes[cells]
    centre = total(comm, volumes @ (geometry.midpoints(cells) - low))
    centre = low + centre / (comm.allreduce(volumes.sum()) or 1)
    return np.linalg.norm(x - centre + 1e-6 * (high - low) * [1, 0.53, 0.29], axis=1)
