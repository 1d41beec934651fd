"""Dörfler marking of minimal cardinality, without gathering the indicators."""

from collections.abc import Mapping

import numpy as np
from dolfinx import fem

from dolfinx_amfem.core.communicators import comm_of
from dolfinx_amfem.core.parallel import anywhere, largest
from dolfinx_amfem.core.selection import largest_share
from dolfinx_amfem.fem.fields import owned_values

from .protocols import Marking
from .settings import check_theta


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
    comm = comm_of(eta_squared.function_space.mesh)
    if anywhere(comm, ~(np.isfinite(values) & (values >= 0))):
        raise ValueError(
            "The indicators hold NaN, infinite or negative values. Pass finite squared indicators."
        )
    peak = largest(comm, values)
    if theta == 1 or peak == 0:
        return np.flatnonzero(values).astype(np.int32)
    values = np.ldexp(values, -np.frexp(peak)[1])  # exact, and no sum overflows
    return largest_share(comm, values, theta**2 * comm.allreduce(values.sum()))


def choose_marking(marking: str | Marking, others: Mapping[str, Marking]) -> Marking:
    """The function that an option stands for, among Dörfler's and a problem's own."""
    if callable(marking):
        return marking
    known: dict[str, Marking] = {
        "dorfler": lambda estimate, theta: mark_dorfler(estimate.eta_squared, theta),
        **others,
    }
    if marking not in known:
        raise ValueError(
            f"Unknown marking {marking!r} for this problem and estimator. Use "
            f"{', '.join(map(repr, known))} or a function."
        )
    return known[marking]
