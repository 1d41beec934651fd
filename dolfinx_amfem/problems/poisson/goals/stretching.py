"""A metric in which refinement makes tetrahedra long where the error changes little.

The misfit e = K⁻¹σ_h + ∇s − b is about the error of a gradient, so (v·e)² tells what splitting an
edge v can gain. Along the rim of an electrode e lies across the rim, and the cells become needles
along it. With round cells such an edge limits every degree to a bracket that closes like 1/N.
"""

from collections.abc import Iterable

import numpy as np

from dolfinx_amfem.core.parallel import total
from dolfinx_amfem.problems.poisson.distance import Distance
from dolfinx_amfem.problems.poisson.load import Fields
from dolfinx_amfem.problems.poisson.system import System

from .relay import Kept

# This share of K⁻¹ in the metric keeps a cell from a stretch beyond about 30.
_ROUND = 1e-3
# On a mesh whose typical stretch is more, cells must first be made round, which the closure does.
_SHAPELY = 3.0


def stretching_metric(system: System, solves: Iterable[Kept]) -> np.ndarray | None:
    """Nine entries for each owned cell; None unless most of the volume is well-shaped. Collective.

    It sums ∫e eᵀ over the problem and its duals, each relative to its whole error, and then over
    the cells around each corner. Each cell's own would stretch neighbours in unlike directions, for
    a few unknowns less and a far slower multigrid.
    """
    mesh, medium = system.mesh, system.medium
    cells, owned = mesh.cells[: mesh.num_owned], slice(mesh.num_owned)
    volumes = mesh.geometry.volumes[owned]
    logs = np.log(mesh.geometry.stretch(medium.resistance.means)[owned])
    weighted, volume = total(mesh.comm, [volumes @ logs, volumes.sum()])
    if weighted > np.log(_SHAPELY) * volume:
        return None

    spreads, distance = np.zeros((mesh.num_owned, 9)), Distance(system)
    for solution, s, error in solves:
        spreads += distance.spreads(Fields(solution, s)) / (error**2 or np.inf)
    K, R = (
        means[owned] if means.shape[1] > 1 else means[owned] * np.eye(3).ravel()
        for means in (medium.permeability.means, medium.resistance.means)
    )
    around = mesh.by_vertex(owned, spreads * medium.k_mean[owned, None])[cells].sum(axis=1)
    sizes = (around * K).sum(axis=1, keepdims=True)
    return around / np.where(sizes > 0, sizes, 1) + _ROUND * R
