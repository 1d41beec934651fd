"""A continuous potential s that meets the Dirichlet data and whose flux is close to σ_h."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

import numpy as np

from dolfinx_amfem.core.parallel import anywhere, largest, total
from dolfinx_amfem.fem.linear import SolveError
from dolfinx_amfem.fem.reference import basis, element, projection
from dolfinx_amfem.problems.poisson.distance import Distance
from dolfinx_amfem.problems.poisson.energy import Energy
from dolfinx_amfem.problems.poisson.jumps import conflicts
from dolfinx_amfem.problems.poisson.load import Discrete, Fields
from dolfinx_amfem.problems.poisson.system import System

from .across import Across
from .cycles import Cycles
from .descent import WORTH_A_STEP, Descent, descend
from .lagrange import Lagrange

type Guess = Callable[[], np.ndarray]
"""Gives the values of an earlier potential at the nodes of each owned cell. Collective."""

# To be sharp is to go on for as long as a step takes this share off the squared distance.
_WORTH_SHARPENING = 0.0005
# The most steps by the diagonal alone before multigrid helps, by dimension; and the most with the
# help of its linear part.
_PLAIN_STEPS, _HELPED_STEPS = {2: 60, 3: 12}, 100
# Beyond this contrast, steps by the diagonal stall where materials cross.
_HIGH_CONTRAST = 1e3
# A stretch counts if the cells beyond it hold this share of the distance. Past _STRETCHED, the
# error of an earlier potential is too smooth for such steps to see. Past _NEEDLES, by dimension,
# they stall, and multigrid on the assembled matrix takes over. With layers it is the only help.
_COUNTS, _STRETCHED, _NEEDLES, _NEEDLES_BY_LAYERS = 0.1, 15, {2: 150, 3: 50}, 50


class Potentials:
    """Finds s for the solutions of one system. Any s gives a bound; a good one gives a sharp bound.

    Args:
        stack: Destroys its PETSc objects.
        system: The system.
        energy: Its energy on the owned cells.
        sharp: True for nearly the best s, False for a few cheap steps, and None for what pays.
    """

    def __init__(
        self, stack: ExitStack, system: System, energy: Energy, sharp: bool | None
    ) -> None:
        self._system, self._energy = system, energy
        self.space, self._distance = Lagrange(system, energy.degree), Distance(system)
        fixed = np.flatnonzero(system.is_held | system.is_stiff)
        self._is_fixed = self.space.average_on(fixed, np.zeros(1))[0]
        self._votes = energy.matrices(diagonal=True)
        self._diagonal = self.space.add_up(self.space.dofs, self._votes)
        self._across = (
            Across(stack, system, self.space, energy.layers, self._diagonal, self._is_fixed)
            if energy.layers
            else None
        )
        # A node within a layer belongs to no cell.
        is_free = (self._diagonal > 0) & ~self._is_fixed
        self._scaling = np.divide(1, self._diagonal, out=np.zeros(len(is_free)), where=is_free)
        self._sharp, is_quick = sharp, not sharp and system.mesh.dim == 3
        self._cycles = Cycles(
            stack, system, energy, self.space, self._is_fixed, self._across, is_quick
        )

    def fit(self, solution: Discrete, guess: Guess | None = None) -> Fields:
        """The solution with an s on the owned cells that nearly minimises ‖D‖. Collective."""
        space, energy, dofs = self.space, self._energy, self.space.dofs
        # Each cell votes with its stiffness, so s keeps to the local potential where K is large.
        s = space.add_up(dofs, self._votes * self._distance.best_potentials(solution))
        np.divide(s, self._diagonal, out=s, where=self._diagonal > 0)
        is_pinned = self._fix(solution, s)
        residual = space.add_up(dofs, energy.loads(solution))
        if across := self._across:
            across.complete(solution, s)
            across.relax(solution, s)
            residual += across.residual(solution, s)
        residual -= space.share(energy.times(dofs, s))
        start = Fields(solution, s[dofs], is_pinned, s[space.in_layers])
        squares = energy.products(start, start)[2]
        state = Descent(s, residual, space.mesh.comm.allreduce(squares.sum()))
        try:
            s = self._improved(state, squares, guess).s
        except SolveError:
            self._sharp = False
            s = self._improved(state, squares, guess).s
        return Fields(solution, s[dofs], is_pinned, s[space.in_layers])

    def _improved(self, state: Descent, squares: np.ndarray, guess: Guess | None) -> Descent:
        """Descend by the cheapest means that will do, from a start with these `squares` by cell."""
        go, dim = partial(descend, self.space, self._times), self.space.mesh.dim
        if self._sharp is False:
            return go(self._scaled, state)
        comm, k, stretch = self.space.mesh.comm, self._system.medium.k_mean, self._cycles.stretch
        has_contrast = anywhere(comm, k < largest(comm, k) / _HIGH_CONTRAST)
        if self._across:
            if self._sharp or has_contrast or anywhere(comm, stretch > _NEEDLES_BY_LAYERS):
                worth = _WORTH_SHARPENING if self._sharp or dim == 2 else WORTH_A_STEP / 2
                return self._by_whole_cycles(state, worth)
            return go(self._scaled, state)

        owned = stretch[: len(squares)]
        held = [squares[owned > limit].sum() for limit in (_STRETCHED, _NEEDLES[dim])]
        is_stretched, has_needles = total(comm, held) > _COUNTS * state.remaining
        worth = _WORTH_SHARPENING if self._sharp else WORTH_A_STEP
        if is_stretched and dim == 3:  # each step gains less, and the solve has cost more
            worth /= 3
        if has_needles:
            return self._by_whole_cycles(state, worth)
        if guess and not is_stretched:  # it brings along what multigrid found on earlier levels
            state = go(self._scaled, self._towards(guess, state), worth, _PLAIN_STEPS[dim])
        elif not (self._sharp or has_contrast):
            state = go(self._scaled, state, worth, _PLAIN_STEPS[dim])
        if not state.is_done:
            state = go(self._with_vertices, state, worth, _HELPED_STEPS)
        return state if state.is_done else self._by_whole_cycles(state, worth)

    def _by_whole_cycles(self, state: Descent, worth: float) -> Descent:
        """Steps by the diagonal follow. They end at once, unless the cycle has broken down."""
        state = descend(self.space, self._times, self._cycles.on_all, state, worth)
        return descend(self.space, self._times, self._scaled, state)

    def _towards(self, guess: Guess, state: Descent) -> Descent:
        """The best point on the line to an earlier potential, which is no worse than either end."""
        change = self.space.add_up(self.space.dofs, self._votes * guess())
        change = self._scaling * (change - self._diagonal * state.s)
        change *= np.sign(self.space.dot(change, state.residual))
        moved = descend(self.space, self._times, lambda _: change, state, steps=1)
        return moved._replace(is_done=False)

    def _with_vertices(self, residual: np.ndarray) -> np.ndarray:
        change = self._cycles.on_vertices(residual)
        change += self._scaled(residual)
        return change

    def _times(self, s: np.ndarray) -> np.ndarray:
        product = self.space.share(self._energy.times(self.space.dofs, s))
        return product - self._across.residual(None, s) if self._across else product

    def _scaled(self, residual: np.ndarray) -> np.ndarray:
        change = self._scaling * residual
        return self._across.solve(residual, change) if self._across else change

    def _fix(self, solution: Discrete, s: np.ndarray) -> np.ndarray:
        """Give s its values on the held and the stiff facets, and return those that are pinned.

        On a stiff facet s follows u_out + σ_h·n / h. A huge h would magnify what a polynomial or
        rounding misses of that. So where the drop is smaller still, the facet is treated as held,
        unless it meets a held facet with another potential.
        """
        system, space, load = self._system, self.space, solution.load
        points, weights = system.elements.facet_rule
        values = load.potentials.means[:, None].repeat(space.facet_element.dim, axis=1)
        is_pinned, is_stiff = np.zeros(len(values), bool), system.is_stiff
        is_finite = np.ones(len(values), bool)
        if load.nodes is not None:
            fine = element("Lagrange", system.mesh.dim - 1, system.elements.boundary_degree)
            table = basis(fine, space.facet_element.basix_element.points)
            nodes = load.nodes[is_finite := np.isfinite(load.nodes).all(axis=1)]
            values[is_finite] = nodes[:, :1] + (nodes - nodes[:, :1]) @ table.T
        if anywhere(system.mesh.comm, is_stiff):
            table, given, drops = (
                basis(space.facet_element, points),
                load.potentials.at(),
                system.drops(solution),
            )
            misses = np.abs(given - values @ table.T) + 1e-14 * np.abs(given)
            is_pinned = is_stiff & is_finite & (np.abs(drops).max(axis=1) <= misses.max(axis=1))
            is_pinned &= ~conflicts(system, load, is_pinned | system.is_held).any(axis=1)
            rows = np.flatnonzero(is_stiff & ~is_pinned)
            implied = values[rows] + drops[rows] @ projection(table, weights)
            is_set, means = space.average_on(rows, implied, system.transfers.means[rows, None])
            s[is_set] = means[is_set]
        rows = np.flatnonzero(system.is_held | is_pinned)
        is_set, means = space.average_on(rows, values[rows] + solution.rises[rows, None])
        s[is_set] = means[is_set]
        return is_pinned
