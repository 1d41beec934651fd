"""What a solver is told beforehand, and what it reports."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from dolfinx_amfem.problems.poisson.load import Load


class Effort(NamedTuple):
    """How a solution was found.

    Attributes:
        iterations: Those of the linear solver.
        is_tight: Whether it was solved in full, and not just well enough for marking.
        stalled: Whether multigrid gave way to a factorisation, here or on an earlier level.
        gave_up: Whether the hybrid method gave way to the saddle point, likewise.
    """

    iterations: int
    is_tight: bool = True
    stalled: bool = False
    gave_up: bool = False


class Hints(NamedTuple):
    """What an earlier level tells.

    Attributes:
        guess: Gives moments of the traces for an iteration to start from.
        accuracy: The algebraic error in the energy norm that multigrid may leave.
    """

    guess: Callable[[], np.ndarray] | None = None
    accuracy: float | None = None


class Solved(NamedTuple):
    """What a solver finds, with no rise on any part. The fields are those of `Discrete`."""

    flux: np.ndarray
    potential: np.ndarray
    along: np.ndarray | None = None


class Solver(Protocol):
    """Solves for any number of loads with one operator."""

    effort: Effort

    def solve(self, load: Load, hints: Hints) -> Solved:
        """Solve. Collective."""
