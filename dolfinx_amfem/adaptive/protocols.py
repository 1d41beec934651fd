"""What the loop asks of a problem, of its solution and of an estimate."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from dolfinx import fem

from dolfinx_amfem.fem.linear import Options, check_options
from dolfinx_amfem.mesh.domain import Domain
from dolfinx_amfem.mesh.refinement.refine import Rule

from .history import History
from .settings import Settings

type Marking = Callable[[Any, float], Any]
"""From an estimate and θ to local cell indices."""


class AnyEstimate(Protocol):
    """An estimate of the error, cell by cell."""

    @property
    def eta(self) -> float:
        """The estimate."""

    @property
    def eta_squared(self) -> fem.Function:
        """A DG0 function whose values sum to η²."""

    @property
    def parts(self) -> Mapping[str, fem.Function]:
        """Further DG0 functions that tell where η² comes from, by name."""

    @property
    def is_guaranteed(self) -> bool:
        """Whether η is a proven upper bound of the error."""


class AnySolution(Protocol):
    """The solution of a problem on one mesh."""

    @property
    def problem(self) -> "Problem":
        """The problem."""

    @property
    def domain(self) -> Domain:
        """The domain, on whose `mesh` the fields live."""

    @property
    def fields(self) -> Mapping[str, fem.Function]:
        """The functions, by name."""

    @property
    def numbers(self) -> Mapping[str, float]:
        """Further results, such as eigenvalues, by name."""

    @property
    def dofs(self) -> int:
        """The unknowns on all ranks."""

    @property
    def iterations(self) -> int:
        """The iterations of the solver."""

    def norm(self) -> float:
        """The size that `rtol` is relative to. Collective."""


class Choices(NamedTuple):
    """The options that each problem reads in its own way. None leaves the method to it."""

    method: str | None
    petsc_options: Options
    estimator: str


class Start(NamedTuple):
    """How a run starts: the user's domain, the settings, and the levels of a checkpoint."""

    initial: Domain
    settings: Settings
    history: History


class Steps[S: AnySolution](Protocol):
    """One run's view of a problem. A subclass inherits all but the first three methods."""

    def solve(self, domain: Domain, earlier: S | None, accuracy: float | None) -> S:
        """Solve on `domain`, perhaps from `earlier`, and to the algebraic error `accuracy`."""
        ...

    def estimate(self, solution: S) -> AnyEstimate:
        """Estimate the error."""
        ...

    def fingerprint(self, domain: Domain) -> dict[str, Any]:
        """What a checkpoint knows the problem by, on the initial mesh; see io/fingerprint.py."""
        ...

    def begin(self, start: Start) -> None:
        """Prepare for the loop, after `fingerprint` and before the first solve. Collective."""
        return

    def reconsider(
        self, solution: S, estimate: AnyEstimate, history: History, target: float
    ) -> bool:
        """Whether it will now solve this level with a better element. Collective.

        The level of `solution` and `estimate` follows `history`. Its η misses `target`, which is
        zero without a tolerance.
        """
        return False

    def is_exact(self, solution: S) -> bool:
        """Whether `solve` made no use of the accuracy that it was offered."""
        return True

    def rule(self, solution: S) -> Rule:
        """How to refine if the user does not say."""
        return Rule("dolfinx")

    def error_metric(self, solution: S) -> np.ndarray | None:
        """For each owned cell a metric in which an edge is as long as its error. Collective."""
        return None

    def suits_bisection(self, solution: S) -> bool:
        """Whether newest vertex bisection would do as well as `rule`. Collective."""
        return False

    def squared_error(self, eta: float) -> float:
        """The squared error of the solution that goes with an η, up to a constant factor."""
        return eta**2

    def for_goal(self, goal: Any, settings: Settings) -> "Steps[S]":
        """The steps whose estimate has the attribute `goal`: a bracket, or a tuple for a list."""
        raise ValueError("This problem has no goals: they are for MixedPoisson. Leave goal out.")

    def scale(self, solution: S, estimate: AnyEstimate) -> float:
        """What `rtol` is relative to."""
        return solution.norm()

    def rounding(self, estimate: AnyEstimate, scale: float) -> float:
        """The η that rounding alone gives, for a solution of this scale."""
        return 1e-15 * scale

    def is_at_rest(self, solution: S, estimate: AnyEstimate) -> bool:
        """Whether the solution and its estimate are zero but for rounding."""
        return False

    def zero_goal(self, estimate: AnyEstimate) -> str | None:
        """Which goal is too near zero for `rtol` to be met within the limits, if any."""
        return None

    def flaw(self, solution: S) -> str | None:
        """Why the data rules out any tolerance, with the remedy; None if it does not."""
        return None

    def caution(self, solution: S) -> str | None:
        """What is plainly wrong with a solution that no loop will refine, with the remedy."""
        return None

    def markings(self) -> Mapping[str, Marking]:
        """Ways to mark besides Dörfler's, by name."""
        return {}


@runtime_checkable
class Problem[S: AnySolution](Protocol):
    """A problem that is bound to no mesh.

    The underscores keep these members from users. The package reads them by the functions below.
    """

    @property
    def _label(self) -> str:
        """A short name for summaries and legends."""

    @property
    def _order(self) -> int | None:
        """The power of h at which η falls at best, if known."""

    def _steps(self, choices: Choices) -> Steps[S]:
        """The steps. It raises, without communication, if the choices do not suit it."""


def legend_of(problem: Problem) -> str:
    """What summaries and legends call a problem."""
    return problem._label


def order_of(problem: Problem) -> int | None:
    """The power of h at which the η of a problem falls at best, if known."""
    return problem._order


def steps_of[S: AnySolution](
    problem: Problem[S],
    method: str | None = None,
    petsc_options: Options | None = None,
    estimator: str = "residual",
) -> Steps[S]:
    """The steps of `problem`, for the `method`, `petsc_options` and `estimator` of `adapt`."""
    if not isinstance(problem, Problem):  # the likely slip is to pass the domain first
        raise TypeError(
            f"The first argument must be a MixedPoisson or another problem, not "
            f"{type(problem).__name__}."
        )
    return problem._steps(Choices(method, check_options(petsc_options), estimator))
