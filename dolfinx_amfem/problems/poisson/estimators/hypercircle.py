"""The two parts of the error after Prager and Synge, each with a bound that has no constant.

In the terms of energy.py, let E be the fields of the exact solution. H − E is the sum of two
orthogonal parts. One is the distance of H from the fields of all potentials that meet the held
values, so any one such potential bounds it: that is the *gap*. The other is the dual norm of what H
leaves unbalanced, so the energy of any flux that carries that off bounds it: that is the *defect*.
"""

from contextlib import ExitStack, suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dolfinx_amfem.core.matrices import largest_eigenvalue_bounds
from dolfinx_amfem.core.parallel import anywhere, total
from dolfinx_amfem.fem.linear import SolveError
from dolfinx_amfem.problems.poisson.energy import Energy
from dolfinx_amfem.problems.poisson.floating import (
    balanced,
    connected_cells,
    most_permeable_cells,
    strongest,
)
from dolfinx_amfem.problems.poisson.jumps import find_flaw
from dolfinx_amfem.problems.poisson.load import Discrete, Doubts, Fields, Load
from dolfinx_amfem.problems.poisson.solvers.operator import Operator
from dolfinx_amfem.problems.poisson.system import System

from .conforming import Guess, Potentials
from .defect import Defect
from .lifting import lifting_energies
from .oscillation import Poincare, squared_oscillation

# No work is spent on sharpening a term that adds less than this share to a bound.
NEGLIGIBLE = 0.01


class Hypercircle(NamedTuple):
    """A solution with a conforming potential near it. The arrays cover the owned cells.

    Attributes:
        fields: The two.
        squares: ‖H‖², ‖S‖² and ‖D‖², in three rows.
        doubts: What the samples miss.
        shifts: The energy norm of what S lacks: a lifting of the held values, and `doubts.drive`.
        gaps: Their sum bounds the squared gap.
        defects: Their sum bounds the squared defect; but before `repaired`, not that of the means.
        left: What the solution leaves unbalanced.
        algebraic: After a rough solve, the solver's estimate of its error. That then stands for the
            defect of the means, whose repair would cost more than the solve. It proves nothing.
    """

    fields: Fields
    squares: np.ndarray
    doubts: Doubts
    shifts: np.ndarray
    gaps: np.ndarray
    defects: np.ndarray
    left: Defect
    algebraic: float = 0.0


def check_boundedness(system: System, load: Load) -> None:
    """Refuse data for which there is no bound. Collective."""
    if flaw := find_flaw(system, load):
        raise ValueError(flaw)
    nodes = load.nodes
    if nodes is not None and anywhere(system.mesh.comm, ~np.isfinite(nodes[system.is_held])):
        raise ValueError(
            "dirichlet is not finite at a vertex or an edge of the mesh, where a bound needs its "
            "value. Give finite values."
        )


class Hypercircles:
    """Bounds the errors of any solutions of one operator. Its methods are collective.

    Args:
        stack: Destroys its PETSc objects.
        operator: The operator.
        sharp: As for `error_bound`.
    """

    def __init__(self, stack: ExitStack, operator: Operator, sharp: bool | None) -> None:
        self.system, self._operator = operator.system, operator
        self.energy = Energy(self.system)
        self._potentials = Potentials(stack, self.system, self.energy, sharp)
        self._poincare = Poincare(self.system)

    def around(self, solution: Discrete, guess: Guess | None = None) -> Hypercircle:
        """Bound the gap, and the defect less its means."""
        system, owned = self.system, slice(self.system.mesh.num_owned)
        fields = self._potentials.fit(solution, guess)
        squares, doubts = self.energy.examine(fields)
        shifts = np.sqrt(lifting_energies(system, fields)) + doubts.drive[owned]
        gaps = (np.sqrt(squares[2] + doubts.excess[owned]) + shifts) ** 2
        left = Defect(system, solution)
        local = squared_oscillation(system, self._poincare, left, doubts, NEGLIGIBLE * gaps)
        return Hypercircle(fields, squares, doubts, shifts, gaps, local, left)

    def leaks(self, circle: Hypercircle) -> np.ndarray:
        """By owned cell, the most that the means of the defect and the doubts may bring in."""
        system, left = self.system, circle.left
        leaks = np.abs(left.means) * system.mesh.geometry.volumes + circle.doubts.inflow
        leaks += system.by_cell(np.abs(left.facet_means) * system.areas)
        return leaks[: system.mesh.num_owned]

    def repaired(self, circle: Hypercircle, in_squares: bool = False) -> Hypercircle:
        """The circle with the energy of fluxes that carry off the defect's means and the doubts.

        If gap and defect are to be added `in_squares`, a rougher figure for the defect will do.
        """
        system, left, mesh = self.system, circle.left, self.system.mesh
        unsure = circle.doubts.inflow[: mesh.num_owned]
        gap, local = total(mesh.comm, [circle.gaps.sum(), circle.defects.sum()])
        allowed = NEGLIGIBLE**2 * (gap + local)
        if in_squares:  # what takes gap + local to 1 + NEGLIGIBLE times as much
            allowed = (np.sqrt(local + NEGLIGIBLE * (gap + local)) - np.sqrt(local)) ** 2
        # The solves may fail at the limit of floating point. The rough figures hold all the same.
        of_means = self._along_paths(self.leaks(circle) - unsure)
        if circle.algebraic:
            of_means = circle.gaps * (circle.algebraic**2 / (gap or 1))
        elif mesh.comm.allreduce(of_means.sum()) > allowed:
            with suppress(SolveError):
                source, outflows = system.in_cells(left.means), system.on_boundary(left.facet_means)
                load = balanced(system, system.load(source=source, outflows=outflows))
                of_means, more = self._carry(load)
                unsure = unsure + more
        of_doubts, leak = self._along_paths(unsure), mesh.comm.allreduce(unsure.sum())
        if mesh.comm.allreduce(of_doubts.sum()) > allowed:
            with suppress(SolveError):
                of_doubts = self._carry_unsigned(unsure, leak)
        # (a + b + c)² as a sum over the cells, of a² (a + b + c) / a and so on.
        parts = circle.defects, of_means, of_doubts
        roots = np.sqrt(total(mesh.comm, [part.sum() for part in parts]))
        shares = sum(part / (root or 1) for part, root in zip(parts, roots, strict=True))
        return circle._replace(defects=roots.sum() * shares)

    def _along_paths(self, leaks: np.ndarray) -> np.ndarray:
        """By owned cell, the shares of an energy that leads away leaks of these sizes."""
        leak = self.system.mesh.comm.allreduce(leaks.clip(0).sum())
        return leaks.clip(0) * (leak * self._longest_path if leak else 0.0)

    @cached_property
    def _longest_path(self) -> float:
        """A bound of the energy with which leaks that sum to one in size can be carried off.

        Lead each along a tree of the cells to the strongest anchor of its component. The lowest
        Raviart–Thomas flux does that in a cell T with flows of at most 2 in all through its facets,
        each of which brings at most h / (dim |T|) times its size. A layer on the way adds its own.
        """
        system, geometry = self.system, self.system.mesh.geometry
        R = largest_eigenvalue_bounds(system.medium.felt_resistance)
        steps = 4 * R * geometry.diameters**2 / (geometry.dim**2 * geometry.volumes)
        if layers := system.layers:
            crossings = layers.resistances[: layers.count].max(axis=1) * (1 + layers.shares)
            steps += system.mesh.by_cell(layers.owned, crossings)
        resistance = system.mesh.comm.allreduce(steps[: system.mesh.num_owned].sum())
        if anywhere(system.mesh.comm, system.anchors[np.isfinite(system.anchors)]):
            anchors = strongest(system, connected_cells(system), system.anchors)
            resistance += 1 / anchors[anchors > 0].min()
        return resistance

    def _carry(self, load: Load) -> tuple[np.ndarray, np.ndarray]:
        """By owned cell, the energy of the discrete flux for a load, and the inflow it doubts."""
        owned, solution = slice(self.system.mesh.num_owned), self._operator.solve_exactly(load)
        squares, doubts = self.energy.examine(Fields(solution))
        roots = np.sqrt(squares[0] + doubts.excess[owned]) + self._poincare.of_doubts(doubts)[owned]
        return roots**2, doubts.inflow[owned]

    def _carry_unsigned(self, leaks: np.ndarray, leak: float) -> np.ndarray:
        """That energy for leaks of unknown signs, whose sizes sum to `leak`.

        |v| has the energy of v, so no choice of signs takes more than that in which all flows in.
        Where the potential floats, v is counted from its mean in one cell, the sink.
        """
        system, volumes = self.system, self.system.mesh.geometry.volumes
        load = system.load(source=system.in_cells(system.mesh.with_ghosts(leaks) / volumes))
        sinks, is_sink = most_permeable_cells(system), np.zeros(len(volumes))
        is_sink[sinks], load.doubts.rest[sinks] = 1, leak / np.sqrt(volumes[sinks])
        energies, more = self._carry(balanced(system, load, system.in_cells(is_sink)))
        # This flux has doubts in its turn, and they need a repair that is so many times as large.
        again = min(system.mesh.comm.allreduce(more.sum()) / leak, 0.9)
        return energies / (1 - again) ** 2
