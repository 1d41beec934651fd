"""The trace system with flow along layers: the potentials on the ridges are further unknowns.

Eliminating q adds the S of conduits.py, so the system stays symmetric and positive definite. A
ridge is a node like a facet, padded to the same size. The owned ridges follow all the facets in an
array of moments, and the owned facets in the solver's vectors.
"""

import numpy as np

from dolfinx_amfem.core.parallel import global_indices, largest, mean
from dolfinx_amfem.fem.sparse import Entries
from dolfinx_amfem.fem.symmetric import Symmetric
from dolfinx_amfem.problems.poisson.load import Load
from dolfinx_amfem.problems.poisson.system import System
from dolfinx_amfem.problems.poisson.traces import traces

from .condensation import Recovered
from .conduits import Conduits
from .effort import Solved
from .trace_system import TraceSystem

# So much of its diagonal keeps the matrix of a layer definite, however loosely it hangs on its
# cells. The mismatch is computed without it.
_SHIFT = 2e-15


class RidgeSystem(TraceSystem):
    """See `TraceSystem` for the methods.

    Attributes:
        conduits: The local equations.
        S: Their matrices, for the padded nodes of a slot: its facet, and then its ridges.
    """

    takes_guesses = False  # the least roughness of one would drive large flows along a layer

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.conduits = conduits = Conduits(system)
        self._first, self._width = len(self.mesh.geometry.facet_slots), conduits.width
        dim, size = self.mesh.dim, traces(system.elements).size
        self.size += size * self.mesh.comm.allreduce(conduits.ridges.owned)
        used = np.append(
            np.arange(size), size * np.arange(1, dim + 1)[:, None] + np.arange(self._width)
        )
        self.S = np.zeros((len(conduits.S), *[size * (dim + 1)] * 2))
        self.S[:, used[:, None], used] = conduits.S
        self.S *= 1 + _SHIFT * np.eye(self.S.shape[1])
        # A held ridge keeps its diagonal, which makes P1 vanish there.
        is_held = np.insert(conduits.ridges.is_held, 0, False, axis=1).repeat(size, axis=1)
        self.S *= ~(is_held[:, :, None] | is_held[:, None, :]) | np.eye(
            is_held.shape[1], dtype=bool
        )

    def take(self, load: Load) -> None:
        """The ridges have given potentials and outflows too."""
        super().take(load)
        conduits = self.conduits
        self._forces, self._spills = conduits.forces(load), conduits.spills(load)
        self._on_rim, self._given = conduits.held(load), load.potentials.means[self.system.is_held]

    def matrix(self, facet_nodes: np.ndarray | None = None) -> tuple[Symmetric, Entries]:
        """The entries on P1 are those of the cells alone."""
        (matrix, entries), conduits = super().matrix(facet_nodes), self.conduits
        ridges, size, nodes = conduits.ridges, matrix.size, self.mesh.dim + 1
        diagonals = np.einsum("sii->si", self.S)[:, size:].reshape(-1, nodes - 1, size)
        idle = np.eye(size) * (conduits.summed(diagonals) == 0)[:, None]
        blocks = self.S.reshape(-1, nodes, size, nodes, size).transpose(0, 1, 3, 2, 4)
        facets = global_indices(self.mesh.facet_map)[conduits.facets, None]
        return matrix.extended(idle, facets, ridges.of_slots, blocks), entries

    def first_traces(self, start: np.ndarray | None) -> np.ndarray:
        """The ridges start from a constant too."""
        moments, ridges = super().first_traces(start), self.conduits.ridges
        on_ridges = np.zeros((ridges.owned, moments.shape[1]))
        on_ridges[~self.conduits.is_fixed, 0] = mean(self.mesh.comm, self._given)
        on_ridges[:, : self._width] += self._on_rim
        return np.vstack([moments, on_ridges])

    def change(self, owned: np.ndarray) -> np.ndarray:
        """Fixed ridges do not change."""
        on_ridges = owned[self.owned :] * ~self.conduits.is_fixed[:, None]
        return np.vstack([super().change(owned[: self.owned]), on_ridges])

    def recover(self, moments: np.ndarray, onto: Recovered | None = None) -> Recovered:
        """With q, and what it brings to the facets and the ridges."""
        solution, conduits, first = super().recover(moments, onto), self.conduits, self._first
        forces = self._forces * (onto is None)
        q = conduits.flows(moments, moments[first:, : self._width], forces)
        solution.net_outflow[:first] += conduits.into_facets(q)
        solution.net_outflow[first:, : self._width] += conduits.summed(conduits.layers.outflows(q))
        if onto is None:
            return solution._replace(along=q)
        solution.along[:] += q
        return solution

    def residual(self, solution: Recovered) -> np.ndarray:
        """That of the owned ridges follows."""
        on_ridges = solution.net_outflow[self._first :].copy()
        on_ridges[:, : self._width] -= self._spills
        on_ridges[self.conduits.is_fixed] = 0
        return np.vstack([super().residual(solution), on_ridges])

    def noise(self, solution: Recovered) -> float:
        """The flow along a layer may dwarf that through any facet."""
        return 1e-13 * largest(self.mesh.comm, solution.along)

    def finished(self, solution: Recovered) -> Solved:
        """In balance on the layers too."""
        flux, potential, _ = super().finished(solution)
        flux, along = self.conduits.balanced(self.load, flux, solution.along)
        return Solved(flux, potential, along)
