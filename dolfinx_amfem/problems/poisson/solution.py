"""The discrete solution on one mesh."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from dolfinx_amfem.adaptive.shelf import shelvable
from dolfinx_amfem.fem.fields import as_function, as_rows
from dolfinx_amfem.fem.points import values_at
from dolfinx_amfem.fem.polynomials import Polynomials
from dolfinx_amfem.fem.reference import element
from dolfinx_amfem.mesh.domain import Domain
from dolfinx_amfem.mesh.tags import Tag

from .axis import true_flux
from .distance import Distance
from .load import Discrete, Load
from .sections import carried_across, signed_slots
from .sheet_values import SheetValues, sheet_values
from .solvers.effort import Effort
from .solvers.operator import Operator
from .system import System
from .traces import outflows_of, traces


@shelvable
@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The flux and the potential of a problem on a domain. Its methods are collective.

    It keeps the data as they were when it was solved, so later changes to them do not reach it.

    Attributes:
        flux: σ_h, in the conforming H(div) space. For a body of revolution it is the true flux too,
            and 2πr σ_h is what balances in each cell. Sheets with a transmissivity take up flow,
            so σ_h·n jumps across them, and the flux is then in the discontinuous variant of its
            element.
        potential: u_h, in the DG space.
        domain: The domain.
        problem: The `MixedPoisson`.
        dofs: The unknowns of flux and potential on all ranks.
    """

    flux: fem.Function
    potential: fem.Function
    domain: Domain
    problem: Any
    dofs: int
    _system: System
    _load: Load
    _rises: np.ndarray
    _effort: Effort
    _above_datum: np.ndarray | None = None  # the potential, with the digits that a datum rounds off
    _ring_flux: np.ndarray | None = None  # 2πr σ_h, as it was solved for on a body of revolution
    _along: np.ndarray | None = None

    @property
    def iterations(self) -> int:
        """The iterations of the linear solver."""
        return self._effort.iterations

    @property
    def fields(self) -> dict[str, fem.Function]:
        """The flux and the potential, by name."""
        return {"flux": self.flux, "potential": self.potential}

    @property
    def numbers(self) -> dict[str, float]:
        """Further results by name, of which this problem has none."""
        return {}

    def __repr__(self) -> str:
        return f"<Solution: {self.problem.family}{self.problem.degree}, {self.dofs:,} unknowns>"

    def norm(self) -> float:
        """‖K^(−1/2)σ_h‖. A reaction adds ‖√c (u_h − ū)‖ in square, with ū the mean under c.

        Sheets add the energy of the flow across and along them.
        """
        system, solution = self._system, discrete_of(self)
        square = sum(term.squared_norm(system, solution) for term in system.terms)
        return math.sqrt(system.mesh.comm.allreduce(square))

    def flow_rate(self, tag: Tag, direction: npt.ArrayLike | None = None) -> float:
        """The flow through the facets that have a tag, with what sheets carry past them.

        Args:
            tag: A facet tag.
            direction: A vector. Each facet counts along the normal that agrees with it, so the tag
                may be a section inside the domain. Without it the flow is out of the boundary.
        """
        system, (slots, signs) = self._system, signed_slots(self._system.state, tag, direction)
        mesh, elements, is_owned = system.mesh, system.elements, system.mesh.is_owned(slots)
        slots, signs = slots[is_owned], signs[is_owned]
        is_inside = ~mesh.geometry.is_boundary().ravel()[slots]
        rates = outflows_of(mesh, elements, slots, _solved_flux(self)) @ traces(elements).of_one
        rate = (rates * signs / (1 + is_inside)).sum()  # an interior facet has two slots
        if system.layers and self._along is not None:
            rows = np.searchsorted(system.slots, slots[~is_inside])
            rate += system.spills(self._load, self._along)[rows] @ signs[~is_inside]
            section = slots[is_inside], signs[is_inside]
            rate += carried_across(mesh, system.layers, self._along, *section)
        return mesh.comm.allreduce(float(rate))

    def potential_at(self, points: npt.ArrayLike) -> np.ndarray:
        """The post-processed potential at rows of points, the same on all ranks.

        Where cells meet, it is the mean of their values, weighted with their permeability.
        """
        u = self._postprocessed()
        k = self._system.medium.k_mean[: len(u.rows), None, None]  # u varies least at large K
        fields = {"ku": replace(u, rows=k * u.rows), "k": replace(u, degree=0, rows=k)}
        means = values_at(self.domain, fields, points)
        return means["ku"] / means["k"]

    def flux_at(self, points: npt.ArrayLike) -> np.ndarray:
        """A row of the flux for each row of points, the same on all ranks.

        Where cells meet, it is the mean of their values.
        """
        return values_at(self.domain, {"flux": self.flux}, points)["flux"]

    def in_sheets(self, tag: Tag | None = None, points: npt.ArrayLike | None = None) -> SheetValues:
        """The potential and the flow within the sheets, on this rank's facets.

        Args:
            tag: Only the facets with this tag; by default those of all sheets.
            points: Rows of coordinates on the reference facet. By default an even lattice, which
                determines the polynomials.
        """
        points = None if points is None else np.array(points, float)
        return sheet_values(self._system, discrete_of(self), tag, points)

    def postprocessed_potential(self) -> fem.Function:
        """A DG potential, one degree above the flux's order, that converges faster than u_h.

        In each cell it has the mean of u_h, and its flux is as close to σ_h as can be.
        """
        field = self._postprocessed()
        broken = element("DG", self._system.elements.dim, field.degree)
        return as_function(self.domain, broken, field.rows, "postprocessed")

    def _postprocessed(self) -> Polynomials:
        distance = Distance(self._system)
        rows = distance.best_potentials(discrete_of(self)) + self._load.datum
        return Polynomials(self._system.mesh.mesh, distance.degree, rows[..., None])


# The inner interface: these functions are the package's only way beneath a `Solution`.


def as_solution(problem: Any, operator: Operator, found: Discrete) -> Solution:
    """What an operator found for the load of a problem, as the user gets it. Collective."""
    system, (load, rows, above_datum, rises, along) = operator.system, found
    domain, elements = system.domain, system.elements
    problem = replace(problem, degree=elements.degree) if problem.degree == "auto" else problem
    ring_flux = rows if system.is_axisymmetric else None
    rows = true_flux(system, rows) if system.is_axisymmetric else rows
    flux = as_function(domain, elements.flux if along is None else elements.broken, rows, "flux")
    potential = as_function(domain, elements.potential, above_datum + load.datum, "potential")
    dofs = elements.count(system.mesh)
    if along is not None:
        dofs += system.mesh.comm.allreduce(along.size)
    inner = system, load, rises, operator.effort, above_datum if load.datum else None, ring_flux
    return Solution(flux, potential, domain, problem, dofs, *inner, along)


def system_of(solution: Solution) -> System:
    """The system that it solves. This catches the likely slip of passing a result or a function."""
    if not isinstance(solution, Solution):
        raise TypeError(
            f"Expected a Solution of MixedPoisson, not {type(solution).__name__}. Pass what solve "
            "returns, or result.solution."
        )
    return solution._system


def load_of(solution: Solution) -> Load:
    """The load that it was solved for."""
    return solution._load


def effort_of(solution: Solution) -> Effort:
    """How it was found."""
    return solution._effort


def operator_of(solution: Solution) -> Operator:
    """An operator for further loads of its system, with the default solver."""
    return Operator(system_of(solution), earlier=solution._effort)


def discrete_of(solution: Solution) -> Discrete:
    """Its coefficients, with the potential counted from the datum. Collective."""
    domain, potential = solution.domain, solution._above_datum
    potential = as_rows(domain, solution.potential) if potential is None else potential
    return Discrete(
        solution._load, _solved_flux(solution), potential, solution._rises, solution._along
    )


def _solved_flux(solution: Solution) -> np.ndarray:
    rows = solution._ring_flux
    return as_rows(solution.domain, solution.flux) if rows is None else rows
