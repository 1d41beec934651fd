"""Find the needles that must be refined along with the marked cells.

A needle that ends at small cells can neither take flow from them nor follow their potential, for
either would cost energy over its whole length. The error that this causes shows in the small cells
and not in the needle, so that refining by the indicators alone would stall.
"""

import numpy as np

from dolfinx_amfem.core.matrices import invert
from dolfinx_amfem.mesh.ordered import OrderedMesh

# A cell counts from this length over its height, and from this length over that of a marked cell.
_SLENDER, _LONGER = 10, 1.5


def with_needles(mesh: OrderedMesh, marked: np.ndarray, metric: np.ndarray) -> np.ndarray:
    """The marked cells, and the needles in a metric that touch shorter ones. Collective."""
    metric = metric / invert(metric)[1][:, None]  # so that unlike materials measure alike
    lengths, heights = (part[: mesh.num_owned] for part in mesh.geometry.extents(metric))
    rows = np.column_stack([np.log(lengths[marked]), np.ones(len(marked))])
    logs, counts = mesh.by_vertex(marked, rows).T
    around = np.divide(logs, counts, out=np.full(len(logs), np.inf), where=counts > 0)
    needles = np.flatnonzero(lengths > _SLENDER * heights)
    is_longer = np.log(lengths[needles] / _LONGER) > around[mesh.cells[needles]].min(axis=1)
    return np.union1d(marked, needles[is_longer])
