"""What the loop yields and returns."""

import html
from dataclasses import dataclass
from typing import Any

from dolfinx_amfem.mesh.domain import Domain, state_of

from .history import History
from .protocols import AnyEstimate, AnySolution, legend_of
from .shelf import register

NO_BOUND = "eta is an estimate of the error, and not a proven bound."


@dataclass(frozen=True, eq=False, repr=False)
class Result[S: AnySolution]:
    """The adaptive loop at one level: `levels` yields one for each, and `adapt` returns the last.

    Attributes:
        solution: The solution on this level.
        estimate: Its estimate; with `estimator="guaranteed"`, its `ErrorBound`.
        history: The records of all levels up to this one.
        converged: Whether this level meets the tolerance.
    """

    solution: S
    estimate: AnyEstimate
    history: History
    converged: bool

    def __post_init__(self) -> None:
        # Copy these now: reading a shelved domain is collective, and one rank alone may print.
        vars(self)["_of_domain"] = state_of(self.domain).assumptions
        for holder in (self.solution, self.estimate):
            register(holder, self.domain)

    @property
    def domain(self) -> Domain:
        """The domain of this level."""
        return self.solution.domain

    @property
    def goal(self) -> Any:
        """The goal's bracket, with `value`, `lower` and `upper`; for a list, `goals`; or None."""
        return getattr(self.estimate, "goal", None)

    @property
    def goals(self) -> tuple[Any, ...]:
        """The brackets of all goals, in their order."""
        return self.goal if isinstance(self.goal, tuple) else (self.goal,) * bool(self.goal)

    @property
    def assumptions(self) -> tuple[str, ...]:
        """What the bound or the bracket takes on trust. Empty means proven, rounding aside."""
        of_estimate = getattr(self.estimate, "assumptions", ())
        if not (of_estimate or self.estimate.is_guaranteed):
            of_estimate = (NO_BOUND,)
        return tuple(dict.fromkeys((*of_estimate, *vars(self)["_of_domain"])))

    def __repr__(self) -> str:
        return "\n".join([self._summary(), *self._numbers(), str(self.history)])

    def _repr_html_(self) -> str:
        lines = "<br/>".join(map(html.escape, [self._summary(), *self._numbers()]))
        return f"<p>{lines}</p>{self.history._repr_html_()}"

    def _numbers(self) -> list[str]:
        lines = [f"{name} = {value:.10g}" for name, value in self.solution.numbers.items()]
        lines += [f"goal = {bracket}" for bracket in self.goals]
        # The summary's "eta =" already says that η is no bound.
        return lines + [f"assumes: {line}" for line in self.assumptions if line != NO_BOUND]

    def _summary(self) -> str:
        problem, last = self.solution.problem, self.history[-1]
        measure = "error <=" if self.estimate.is_guaranteed else "eta ="
        return (
            f"{legend_of(problem)}, {'' if self.converged else 'not '}converged: "
            f"{measure} {last.eta:.4e} with {last.dofs:,} unknowns on level {last.level}, "
            f"after {sum(record.seconds for record in self.history):.2f} s"
        )
