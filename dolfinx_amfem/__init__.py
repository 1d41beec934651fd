"""Adaptive mixed finite elements for Poisson, Darcy and the Hodge Laplacian in DOLFINx.

The names in `__all__` are the public API. The submodules, but for `gallery` and `plot`, are not.
"""

from .core import environment  # noqa: F401  (first: it explains a missing DOLFINx)

# isort: split
from . import gallery, plot
from .adaptive.loop import adapt, levels
from .adaptive.marking import mark_dorfler
from .adaptive.results import Result
from .adaptive.steps import estimate, solve
from .fem.transfer import transfer
from .io.paraview import write
from .io.readers.read import read_domain
from .mesh.domain import Domain
from .mesh.refinement.balance import rebalance
from .mesh.refinement.refine import refine
from .problems.custom import CustomProblem
from .problems.hodge.cavity import CavityModes
from .problems.hodge.decomposition import harmonic_fluxes, hodge_decomposition
from .problems.hodge.enclosures import eigenvalue_bounds
from .problems.hodge.problem import HarmonicForms, HodgeEigenproblem, HodgeLaplacian
from .problems.magnetics.goals import Energy, Inductance
from .problems.magnetics.problem import Magnetostatics
from .problems.magnetics.statement import Coil
from .problems.poisson.estimators.guaranteed import ErrorBound, error_bound
from .problems.poisson.estimators.residual import Estimate
from .problems.poisson.goals.conductances import Conductances
from .problems.poisson.goals.effective import EffectivePermeability
from .problems.poisson.goals.flow_rate import flow_rate_bounds
from .problems.poisson.goals.functionals import FlowRate, MeanPotential
from .problems.poisson.goals.point import PotentialAt
from .problems.poisson.goals.sensitivity import sensitivity
from .problems.poisson.problem import MixedPoisson
from .problems.poisson.solution import Solution
from .problems.poisson.terms.sheets import Sheet
from .problems.poisson.transient.evolve import evolve

__all__ = [
    "CavityModes",
    "Coil",
    "Conductances",
    "CustomProblem",
    "Domain",
    "EffectivePermeability",
    "Energy",
    "ErrorBound",
    "Estimate",
    "FlowRate",
    "HarmonicForms",
    "HodgeEigenproblem",
    "HodgeLaplacian",
    "Inductance",
    "Magnetostatics",
    "MeanPotential",
    "MixedPoisson",
    "PotentialAt",
    "Result",
    "Sheet",
    "Solution",
    "adapt",
    "eigenvalue_bounds",
    "error_bound",
    "estimate",
    "evolve",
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
    "sensitivity",
    "solve",
    "transfer",
    "write",
]
