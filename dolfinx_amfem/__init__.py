"""Adaptive mixed finite elements for Poisson and Darcy problems in DOLFINx.

The names in `__all__` are the public API. The submodules, but for `gallery` and `plot`, are not.
"""

from . import _environment  # noqa: F401  (first: it explains a missing DOLFINx)

# isort: split
from . import gallery, plot
from .domain import Domain
from .estimators.flow_rate import flow_rate_bounds
from .estimators.guaranteed import ErrorBound, error_bound
from .estimators.residual import Estimate, estimate
from .hodge import harmonic_fluxes, hodge_decomposition
from .io.paraview import write
from .io.read import read_domain
from .loop import adapt, levels
from .marking import mark_dorfler
from .problem import MixedPoisson
from .refinement.balance import rebalance
from .refinement.refine import refine
from .refinement.transfer import transfer
from .results import Result
from .solvers.solution import Solution
from .solvers.solve import solve

__all__ = [
    "Domain",
    "ErrorBound",
    "Estimate",
    "MixedPoisson",
    "Result",
    "Solution",
    "adapt",
    "error_bound",
    "estimate",
    "flow_rate_bounds",
    "gallery",
    "harmonic_fluxes",
    "hodge_decomposition",
    "levels",
    "mark_dorfler",
    "plot",
    "read_domain",
    "rebalance",
    "refine",
    "solve",
    "transfer",
    "write",
]
