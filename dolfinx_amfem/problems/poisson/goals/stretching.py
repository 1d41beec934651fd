"""A metric in which refinement makes tetrahedra long where the error changes little.

The misfit e = K⁻¹σ_h + ∇s − b is about the error of a gradient, so (v·e)² tells what splitting an
edge v can gain. Along the rim of an electrode e lies across the rim, and the cells become needles
along it. With round cells such an edge limits every degree to a bracket that closes like 1/N.
"""

import numpy as np

from dolfinx_amfem.core.parallel import sum_over_ranks, total
from dolfinx_amfem.problems.poisson.distance import Distance
from dolfinx_amfem.problems.poisson.estimators.hypercircle import Hypercircle
from dolfinx_amfem.problems.poisson.system import System

# This share of K⁻¹ in the metric keeps a cell from a stretch beyond about 30.
_ROUND = 1e-3
# On a mesh whose typical stretch is more, cells must first be made round, which the closure does.
_SHAPELY = 3.0


class Stretching:
    """Sums ∫e eᵀ over the problem and its duals, each relative to its whole error. Collective."""

    def __init__(self, system: System) -> None:
        self._system, self._spreads = system, np.zeros((system.mesh.num_owned, 9))

    @classmethod
    def of(cls, system: System) -> "Stretching | None":
        """None unless most of the volume is filled with well-shaped tetrahedra."""
        mesh, owned = system.mesh, slice(system.mesh.num_owned)
        if mesh.dim != 3:
            return None
        volumes = mesh.geometry.volumes[owned]
        logs = np.log(mesh.geometry.stretch(system.medium.resistance.means)[owned])
        weighted, volume = total(mesh.comm, [volumes @ logs, volumes.sum()])
        return cls(system) if weighted <= np.log(_SHAPELY) * volume else None

    def add(self, circle: Hypercircle) -> None:
        """Count one solution."""
        whole = self._system.mesh.comm.allreduce(circle.squares[2].sum())
        self._spreads += Distance(self._system).spreads(circle.fields) / (whole or np.inf)

    def metric(self) -> np.ndarray:
        """Nine entries for each owned cell.

        It is summed over the cells around each corner. Each cell's own would stretch neighbours in
        unlike directions, for a few unknowns less and a far slower multigrid.
        """
        mesh, medium = self._system.mesh, self._system.medium
        cells, owned = mesh.cells[: mesh.num_owned], slice(mesh.num_owned)
        K, R = (
            means[owned] if means.shape[1] > 1 else means[owned] * np.eye(3).ravel()
            for means in (medium.permeability.means, medium.resistance.means)
        )
        energies = (self._spreads * medium.k_mean[owned, None]).T
        sums = [np.bincount(cells.ravel(), part.repeat(4), mesh.num_vertices) for part in energies]
        around = sum_over_ranks(mesh.vertex_map, np.column_stack(sums) * 1.0)[cells].sum(axis=1)
        sizes = (around * K).sum(axis=1, keepdims=True)
        return around / np.where(sizes > 0, sizes, 1) + _ROUND * R
