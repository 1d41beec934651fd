"""One set-up of a system's solver, for any number of loads."""

from contextlib import ExitStack
from functools import cached_property
from typing import Any, Self

import numpy as np

from dolfinx_amfem.core.parallel import largest
from dolfinx_amfem.fem.linear import Options, SolveError
from dolfinx_amfem.problems.poisson.floating import components_of_parts, without_means
from dolfinx_amfem.problems.poisson.load import Discrete, Load
from dolfinx_amfem.problems.poisson.system import System

from .effort import Effort, Hints, Solved, Solver
from .hybrid import HybridSolver
from .saddle_point import SaddlePointSolver


class Operator:
    """Solves a system for loads. Use it in a `with` block. Its methods are collective.

    The first load sets up the condensation and multigrid, or the factorisation.

    Args:
        system: The system.
        method: "hybrid" or "saddle_point". None for the former, and the latter where that fails.
        options: For PETSc.
        earlier: The effort of the level before, so that what failed there is not tried again.

    Attributes:
        effort: That of all solves so far.
    """

    def __init__(
        self,
        system: System,
        method: str | None = None,
        options: Options | None = None,
        earlier: Effort | None = None,
    ) -> None:
        self.system, self._method, self._options = system, method, options or {}
        self.effort = (earlier or Effort(0))._replace(iterations=0, is_tight=True)
        self._stack = ExitStack()
        self._solver: Solver | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        self.release()

    def release(self) -> None:
        """Free the solver's memory. A further load sets it up again."""
        self._stack.close()
        self._solver = None

    def solve(self, load: Load, hints: Hints | None = None) -> Discrete:
        """The solution for a load. Where the potential floats, its mean is zero."""
        system, rises = self.system, np.zeros(len(self.system.slots))
        if system.num_parts == 0:
            flux, potential, along = self._with_no_rise(load, hints)
            return without_means(system, Discrete(load, flux, potential, rises, along))
        for _ in range(3):
            flux, potential, along = self._with_no_rise(load.raised(rises))
            solution = Discrete(load, flux, potential, rises, along)
            before = largest(system.mesh.comm, solution.flux)
            solution = self._with_total_flows(self._with_total_flows(solution))
            if largest(system.mesh.comm, solution.flux) >= 0.1 * before:
                break
            rises = solution.rises  # the sum has cancelled digits, so start from nearer
        return without_means(system, solution)

    def solve_exactly(self, load: Load) -> Discrete:
        """The same in full, whatever options the user gave. It does not count as effort."""
        if self._options:
            self.release()  # the two would share PETSc's options
            with Operator(self.system, earlier=self.effort) as plain:
                return plain.solve(load)
        effort, solution = self.effort, self.solve(load)
        self.effort = effort
        return solution

    def _with_no_rise(self, load: Load, hints: Hints | None = None) -> Solved:
        is_plain = self._method == "saddle_point" or self.effort.gave_up
        if self._solver is None:
            kind = SaddlePointSolver if is_plain else HybridSolver
            self._solver = kind(self._stack, self.system, self._options)
        self._solver.effort = self.effort
        try:
            rows = self._solver.solve(load, hints or Hints())
        except SolveError:
            # In a thin, very permeable layer the traces of a cell cancel to no digits at all.
            if is_plain or self._method or self._options:
                raise
            self.release()
            self.effort = self.effort._replace(gave_up=True)
            return self._with_no_rise(load)
        self.effort = self._solver.effort
        return rows

    def _flows(self, solution: Solved | Discrete) -> np.ndarray:
        """The outflow through each part."""
        system = self.system
        means = system.normal_flux(solution.flux) @ system.elements.facet_rule.weights
        return system.by_part(means + system.spills(None, solution.along) / system.areas)

    @cached_property
    def _units(self) -> tuple[np.ndarray, list[Solved], np.ndarray]:
        """The parts whose rise is free, the solution for a rise of one on each, and its flows."""
        # In a floating component the first part keeps its potential; the balance gives its flow.
        system, components = self.system, components_of_parts(self.system)
        firsts = np.unique(components, return_index=True)[1]
        free = np.setdiff1d(np.arange(len(components)), firsts[components[firsts] >= 0])
        units = [self._with_no_rise(system.load().raised(system.parts == part)) for part in free]
        flows = [self._flows(unit)[free] for unit in units]
        return free, units, np.reshape(flows, (len(free), len(free))).T

    def _with_total_flows(self, solution: Discrete) -> Discrete:
        """Add the multiples of the unit solutions that give each part its outflow."""
        (load, flux, potential, before, along), (free, units, conductances) = solution, self._units
        missing = self.system.by_part(load.outflows.means) - self._flows(solution)
        rises = np.zeros(len(missing) + 1)
        rises[free] = np.linalg.solve(conductances, missing[free])
        for rise, unit in zip(rises[free], units, strict=True):
            flux, potential = flux + rise * unit.flux, potential + rise * unit.potential
            along = along if unit.along is None else along + rise * unit.along
        return Discrete(load, flux, potential, before + rises[self.system.parts], along)
