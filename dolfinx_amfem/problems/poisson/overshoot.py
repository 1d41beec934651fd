"""Notice a potential that swings beyond its data, where a reaction's boundary layer is too thin."""

from mpi4py import MPI

import numpy as np

from dolfinx_amfem.core.parallel import anywhere, total

from .distance import Distance
from .load import Discrete
from .system import System

# A layer is thin if its cell is the root of this many times as high.
_THIN = 10.0
# A swing counts from this share of the data's range on.
_SWING = 0.02


def find_overshoot(system: System, solution: Discrete) -> str | None:
    """A warning if the potential leaves the range that the maximum principle gives. Collective.

    That is the range of f/c and of the given potentials. Only cells with such a layer are checked,
    since a flow through the boundary may widen the range elsewhere.
    """
    mesh, load, c = system.mesh, solution.load, system.uptake
    is_fixed = system.is_given | system.is_stiff
    is_thin = c.means[system.cells] * system.heights**2 > _THIN * system.medium.k_size[system.cells]
    cells = np.unique(system.cells[is_fixed & is_thin & mesh.is_owned(system.slots)])
    if not anywhere(mesh.comm, len(cells)):
        return None
    reacts = np.flatnonzero(c.reduced(np.minimum) > 0)
    balanced = load.source.at(reacts) / c.at(reacts)
    data = np.append(balanced, load.potentials.at(system.is_given | system.is_open))
    found = Distance(system, cells).best_potentials(solution)
    ends = [[part.min(initial=np.inf), -part.max(initial=-np.inf)] for part in (data, found)]
    (low, high), (least, most) = total(mesh.comm, ends, MPI.MIN) * [1, -1] + load.datum
    if max(low - least, most - high) <= _SWING * (high - low) + 1e-9 * max(-low, high):
        return None
    return (
        f"The potential swings to {least if low - least > most - high else most:.6g}, though the "
        f"data keeps it between {low:.6g} and {high:.6g}: the cells are too large for the layer of "
        "width √(K/c) at the boundary. Use adapt; or, if the reaction is a time step, evolve."
    )
