"""The space of the saddle-point solver where there is flow along layers.

The normal flux jumps there, so each slot gets its own copy of those unknowns. The unknowns q, p and
the potentials on the ridges belong to no cell, and their equations are added after assembly.
"""

import numpy as np
from dolfinx import fem

from dolfinx_amfem.core.compat import renumbered_space
from dolfinx_amfem.core.exchange import Lookup
from dolfinx_amfem.core.parallel import global_indices, sum_over_ranks
from dolfinx_amfem.fem.sparse import Entries
from dolfinx_amfem.fem.splitting import listed, localised, split
from dolfinx_amfem.problems.poisson.load import Load
from dolfinx_amfem.problems.poisson.system import System
from dolfinx_amfem.problems.poisson.traces import flux_entries, flux_signs

from .conduits import Conduits


class PartedSpace:
    """Parts the mixed space of a system whose layers have ridges. Its methods are collective.

    Attributes:
        space: The new space.
        along: The unknowns q of each owned slot.
        balances: Its unknowns x, whose equations balance a facet or a ridge.
        idle: Those of the ridges that are held, or carry nothing.
    """

    def __init__(self, system: System, space: fem.FunctionSpace) -> None:
        self._system, self.conduits = system, Conduits(system)
        mesh, layers, ridges = system.mesh, self.conduits.layers, self.conduits.ridges
        index_map, entries = space.dofmap.index_map, flux_entries(system.elements, layers.slots)
        dofs, cells = global_indices(index_map)[space.dofmap.list], global_indices(mesh.cell_map)
        own, names = dofs[entries][: layers.count], cells[layers.cells, None]
        size, width = self.conduits.A.shape[1], self.conduits.width
        # A new unknown is a copy of an old one that all who need it agree on.
        hosts = ridges.block(mesh.comm, ridges.of_slots, own[:, :1], np.maximum)
        hosts = self.conduits.spread(hosts)[..., None]
        users = [
            listed(dofs[entries], 4 * cells[entries[0]]),
            listed(own[:, :1], 4 * (size * names + np.arange(size)) + 1),
            listed(own, np.array(2)),
            listed(hosts, 4 * (width * ridges.of_slots[..., None] + np.arange(width)) + 3),
        ]
        owned, firsts, copies = split(mesh.comm, index_map.size_local, np.concatenate(users))
        sides, *others = np.split(copies, np.cumsum([len(rows) for rows in users[:3]]))
        dofs = Lookup(mesh.comm, index_map.size_local, dofs.ravel())(firsts).reshape(dofs.shape)
        dofs[entries] = sides.reshape(-1, own.shape[1])
        index_map, (dofs, q, p, ends) = localised(mesh.comm, owned, dofs, *others)
        self.space, self._index_map = renumbered_space(space, index_map, dofs), index_map
        self._sides, self.along = dofs[entries][: layers.count], q.reshape(-1, size)
        self._ends = ends.reshape(-1, mesh.dim, width)
        self.balances = np.hstack([p.reshape(own.shape), ends.reshape(-1, mesh.dim * width)])
        self._counts = self.conduits.spread(self.conduits.summed(np.ones((1, 1))))[..., None]
        is_idle = self.conduits.spread(self.conduits.is_fixed)[..., None]
        self.idle = np.flatnonzero(self.summed(self._ends, 1.0 * is_idle))

    def summed(self, dofs: np.ndarray, values: np.ndarray) -> np.ndarray:
        """For each owned and ghost unknown, the sum of values over all ranks."""
        size = self._index_map.size_local + self._index_map.num_ghosts
        sums = np.bincount(dofs.ravel(), np.broadcast_to(values, dofs.shape).ravel(), size)
        return sum_over_ranks(self._index_map, sums.astype(float))

    def entries(self) -> Entries:
        """⟨p, τ·n⟩ + A q + Gᵀ x, and the transposes. Idle unknowns have only a diagonal."""
        system, conduits, size = self._system, self.conduits, self._sides.shape[1]
        dofs = np.hstack([self._sides, self.along, self.balances])
        matrices, x = np.zeros((*dofs.shape, dofs.shape[1])), size + self.along.shape[1]
        signs = flux_signs(system.mesh, system.elements, conduits.layers.owned)
        matrices[:, x : x + size, :size] = signs[..., None] * np.eye(size)
        matrices[:, x:, size:x] = conduits.G * ~np.isin(self.balances, self.idle)[..., None]
        matrices += matrices.swapaxes(1, 2).copy()
        matrices[:, size:x, size:x] = conduits.A
        indices = global_indices(self._index_map)
        entries = Entries.of(indices[dofs], matrices)
        return entries.plus(Entries.on_diagonal(indices[self.balances].ravel()))

    def weights(self, conductances: np.ndarray) -> np.ndarray:
        """The sizes of the new unknowns' equations, given the conductance of each owned cell."""
        # Scaled by its own large C, the level of a layer would hang on nothing but rounding.
        beside = conductances[self.conduits.layers.cells]
        weights = np.minimum(np.einsum("sii->si", self.conduits.S), beside)
        weights[:, : self._sides.shape[1]] += beside
        weights = self.summed(self.balances, weights)
        weights[self.idle] = 1
        along = np.maximum(np.einsum("sii->si", self.conduits.A), 1 / beside)
        return weights + self.summed(self.along, along)

    def right_side(self, load: Load) -> np.ndarray:
        """What a load gives for the new unknowns."""
        conduits, size = self.conduits, self._sides.shape[1]
        held = conduits.spread(conduits.held(load)).reshape(-1, self.balances.shape[1] - size)
        forces = conduits.forces(load) - np.einsum("sxi,sx->si", conduits.G[:, size:], held)
        spills = conduits.spread(conduits.spills(load)) / self._counts
        return self.summed(self.along, forces) + self.summed(self._ends, spills)
