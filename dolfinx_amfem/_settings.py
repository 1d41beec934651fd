"""When the loop stops, and how it saves work on the way."""

import math
from dataclasses import dataclass
from numbers import Real

from .history import History
from .marking import check_theta

# An intermediate level is solved until its algebraic error is this share of the last η.
_ALGEBRAIC_SHARE = 0.01
# The last refinement aims at this share of the tolerance, from so many unknowns on.
_AIM, _WORTH_AIMING = 0.96, 20_000
# With larger levels still to come, evening out even this imbalance pays.
_EARLY_IMBALANCE = 1.05


@dataclass(frozen=True)
class Settings:
    """The numbers among the options of `levels`, checked."""

    tol: float | None
    rtol: float | None
    theta: float
    max_dofs: float | None
    max_levels: float | None
    imbalance: float | None
    economical: bool

    def __post_init__(self) -> None:
        check_theta(self.theta)
        for name in ("tol", "rtol"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Real) and 0 < float(value) < math.inf):
                raise ValueError(f"{name} must be a positive finite number or None, not {value!r}.")
        for name in ("max_dofs", "max_levels", "imbalance"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Real) and float(value) >= 1):
                raise ValueError(f"{name} must be a number from 1 up or None, not {value!r}.")

    def limit_reached(self, level: int, dofs: int) -> str | None:
        """The limit that makes this level the last, if any."""
        if self.max_dofs is not None and dofs >= self.max_dofs:
            return f"max_dofs={self.max_dofs:,} was reached; raise it to go on"
        if self.max_levels is not None and level + 1 >= self.max_levels:
            return f"max_levels={self.max_levels} was reached; raise it to go on"
        return None

    def tolerated_imbalance(self, more_to_come: bool) -> float:
        """The factor by which the fullest rank may exceed the mean."""
        if self.imbalance is None:
            return math.inf
        return min(self.imbalance, _EARLY_IMBALANCE) if more_to_come else self.imbalance

    def plan(
        self, history: History, last_theta: float, eta: float, dofs: int, goal: float
    ) -> tuple[float, float | None]:
        """The θ to mark with, and the algebraic error that the next level may keep."""
        if not self.economical:
            return self.theta, None
        if history and eta < history[-1].eta and dofs >= _WORTH_AIMING:
            # η² falls in proportion to θ², as it last did.
            gain = (1 - (eta / history[-1].eta) ** 2) / last_theta**2
            if 1 - (goal / eta) ** 2 <= gain * self.theta**2:
                # A smaller θ is not trusted to remove more than the marked part.
                enough = math.sqrt((1 - (_AIM * goal / eta) ** 2) / min(gain, 1))
                return min(enough, self.theta), None
        return self.theta, _ALGEBRAIC_SHARE * eta
