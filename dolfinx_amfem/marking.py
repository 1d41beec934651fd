"""Dörfler marking of minimal cardinality, without gathering the indicators."""

from numbers import Real

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ._parallel import anywhere, largest, offset, total


def mark_dorfler(eta_squared: fem.Function, theta: float) -> np.ndarray:
    """Mark the fewest cells M with η(M) ≥ θ η: their squares sum to θ² of the total.

    Args:
        eta_squared: The squared indicators, a scalar DG0 function.
        theta: The bulk parameter, 0 < θ ≤ 1.

    Returns:
        The local indices of the owned marked cells, rising. None are marked if all indicators
        vanish. Among equal indicators, cells of lower global index go first.
    """
    check_theta(theta)
    values = owned_values(eta_squared)
    comm = eta_squared.function_space.mesh.comm
    if anywhere(comm, ~(np.isfinite(values) & (values >= 0))):
        raise ValueError(
            "The indicators hold NaN, infinite or negative values. Pass finite squared indicators."
        )
    peak = largest(comm, values)
    if theta == 1 or peak == 0:
        return np.flatnonzero(values).astype(np.int32)
    values = np.ldexp(values, -np.frexp(peak)[1])  # exact, and no sum overflows
    return largest_share(comm, values, theta**2 * comm.allreduce(values.sum()))


def check_theta(theta: float) -> None:
    """Refuse a bulk parameter outside (0, 1]."""
    if not (isinstance(theta, Real) and 0 < theta <= 1):
        raise ValueError(f"theta must satisfy 0 < theta <= 1, not {theta!r}. A usual value is 0.7.")


def owned_values(function: fem.Function) -> np.ndarray:
    """The value of a scalar DG0 function on each owned cell."""
    element = function.ufl_element() if isinstance(function, fem.Function) else None
    if element is None or element.embedded_superdegree != 0 or function.ufl_shape:
        raise TypeError('The indicators must be a scalar Function in the space ("DG", 0).')
    space = function.function_space
    owned = space.mesh.topology.index_map(space.mesh.topology.dim).size_local
    return function.x.array[space.dofmap.list[:owned].ravel()].astype(float, copy=False)


def largest_share(comm: MPI.Intracomm, values: np.ndarray, share: float) -> np.ndarray:
    """The fewest of the ranks' non-negative values that sum to the share, and at least one."""
    rising = np.sort(values[values > 0])
    tails = np.append(np.cumsum(rising[::-1])[::-1], 0.0)

    def sums_from(bits: np.ndarray) -> np.ndarray:
        return total(comm, tails[np.searchsorted(rising.view(np.uint64), bits)])

    # Positive floats are ordered like their bits: find the smallest marked value byte by byte.
    found = np.uint64(0)
    for shift in range(56, -1, -8):
        trials = found + (np.arange(256, dtype=np.uint64) << np.uint64(shift))
        sums = sums_from(trials)
        found = trials[np.flatnonzero((sums >= share) & (sums > 0)).max(initial=0)]
    threshold = found.view(np.float64)
    marked = values > threshold
    if threshold > 0:
        missing = share - sums_from(np.array([found + np.uint64(1)]))[0]
        ties = np.flatnonzero(values == threshold)
        needed = max(int(np.ceil(missing / threshold)), 1) - offset(comm, len(ties))
        marked[ties[: max(needed, 0)]] = True
    return np.flatnonzero(marked).astype(np.int32)
