"""The flow along layers, for both solvers. Each owned slot is a mixed cell of its own.

With x the moments of p and of the potentials on its ridges, and G q = (−div q, q·ν), it has

    A q + Gᵀ x = f,        A = ∫ C⁻¹ q·r + ρ q·ν r·ν,        f = ∫ b·r.

What G q brings to a facet must cancel the outflows of its two cells, and what it brings to a ridge
must cancel that of the other slots there. Tips and crossings need no cases of their own.
"""

import numpy as np

from dolfinx_amfem.core.parallel import sum_over_ranks
from dolfinx_amfem.problems.poisson.layer_energy import inverses
from dolfinx_amfem.problems.poisson.layers import ridge_rule
from dolfinx_amfem.problems.poisson.load import Load
from dolfinx_amfem.problems.poisson.system import System
from dolfinx_amfem.problems.poisson.traces import flux_entries, flux_signs, outflows_of, traces


class Conduits:
    """The local equations of a system whose layers have ridges. Its methods are collective.

    Attributes:
        A: For each slot; the identity where it carries nothing.
        G: For each slot; zero where it carries nothing.
        S: G A⁻¹ Gᵀ.
        facets: The facet of each slot.
        width: The number of moments on a ridge.
        is_fixed: The block that says which ridges are held, or carry nothing.
    """

    def __init__(self, system: System) -> None:
        assert system.layers is not None and system.layers.ridges is not None
        self._system, self.layers, self.ridges = system, system.layers, system.layers.ridges
        layers, ridges, self._comm = self.layers, self.ridges, system.mesh.comm
        values, divergence, outflows, on_ridge = layers.conduit
        self.facets = system.mesh.geometry.cell_facets.ravel()[layers.owned]
        self.width, self._size = outflows.shape[1], len(divergence)
        products = np.einsum("q,qai,qbj->qabij", layers.rule.weights, values, values)
        self.A = np.tensordot(inverses(layers.conductivities), products, 3)
        leaving, weights = on_ridge @ outflows, ridge_rule(system.elements).weights
        self.A += np.tensordot(
            ridges.junctions, np.einsum("q,rqi,rqj->rqij", weights, leaving, leaving)
        )
        self.A[~layers.carries] = np.eye(values.shape[2])
        self.G = np.vstack([-divergence, *outflows]) * layers.carries[:, None, None]
        self._inverses = np.linalg.inv(self.A)
        S = self.G @ self._inverses @ self.G.swapaxes(1, 2)
        self.S = (S + S.swapaxes(1, 2)) / 2
        self._strengths = (
            np.einsum("sii->si", self.S)[:, self._size :: self.width] * ~ridges.is_held
        )
        self._sums = self.summed(self._strengths)
        self.is_fixed = self._sums == 0

    def summed(self, values: np.ndarray) -> np.ndarray:
        """The block of the sums of values for the ridges of each slot."""
        return self.ridges.block(self._comm, self.ridges.of_slots, values)

    def spread(self, block: np.ndarray) -> np.ndarray:
        """The rows of a block at the ridges of each slot."""
        return self.ridges.read(self._comm, self.ridges.of_slots, block)

    def forces(self, load: Load) -> np.ndarray:
        """The f of each slot."""
        layers = self.layers
        if load.force is None:
            return np.zeros(self.A.shape[:2])
        b = layers.drives(self._system.mesh, load.force) * layers.rule.weights[:, None]
        return np.tensordot(b, layers.conduit.values) * layers.carries[:, None]

    def spills(self, load: Load) -> np.ndarray:
        """The block of the outflows that are given."""
        block = np.zeros((self.ridges.owned, self.width))
        if load.spills is not None:
            block[:, 0] = self.ridges.block(self._comm, self.ridges.of_rim, load.spills)
        return block

    def held(self, load: Load) -> np.ndarray:
        """The block of the potentials that are given."""
        return self.layers.held_moments(self._comm, load.potentials.means, load.nodes)

    def flows(self, on_facets: np.ndarray, on_ridges: np.ndarray, f: np.ndarray) -> np.ndarray:
        """The q for the moments on all facets, and a block of those on the ridges."""
        p, of_one = on_facets[self.facets], traces(self._system.elements).of_one
        # A constant drives nothing. Taking it off keeps the digits under a large C.
        levels = p @ of_one / (of_one @ of_one)
        ends = self.spread(on_ridges)
        ends[..., 0] -= levels[:, None]
        x = np.hstack(
            [p - levels[:, None] * of_one, ends.reshape(len(p), ends.shape[1] * self.width)]
        )
        return np.einsum("sij,sj->si", self._inverses, f - np.einsum("sxi,sx->si", self.G, x))

    def into_facets(self, along: np.ndarray, more: np.ndarray | float = 0.0) -> np.ndarray:
        """For each facet the sum over its slots of −div q, and of more."""
        mesh = self._system.mesh
        sums = np.zeros((len(mesh.geometry.facet_slots), self._size))
        np.add.at(sums, self.facets, more - along @ self.layers.conduit.divergence.T)
        return sum_over_ranks(mesh.facet_map, sums)

    def balanced(
        self, load: Load, flux: np.ndarray, along: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """σ and q with all that a solver left unbalanced in the layers moved into the cells.

        The bounds measure it there. The branches at a ridge give way as far as they conduct.
        """
        mesh, elements, layers = self._system.mesh, self._system.elements, self.layers
        excess = self.summed(layers.outflows(along)) - self.spills(load)
        excess = self.spread(excess / np.where(self.is_fixed, np.inf, self._sums)[:, None])
        lifting = np.linalg.pinv(layers.conduit.outflows.reshape(-1, along.shape[1]))
        along = (
            along - (self._strengths[..., None] * excess).reshape(-1, lifting.shape[1]) @ lifting.T
        )
        excess = self.into_facets(along, outflows_of(mesh, elements, layers.owned, flux))
        halves = flux_signs(mesh, elements, layers.owned) * excess[self.facets] / 2
        flux[flux_entries(elements, layers.owned)] -= halves
        return mesh.with_ghosts(flux), along
