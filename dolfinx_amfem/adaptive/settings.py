"""The numbers among the options of the loop, checked."""

import math
from dataclasses import dataclass
from numbers import Real


@dataclass(frozen=True)
class Settings:
    """The tolerances and limits; see `adapt`."""

    tol: float | None
    rtol: float | None
    theta: float | None
    max_dofs: float | None
    max_levels: float | None
    imbalance: float | None
    economical: bool

    def __post_init__(self) -> None:
        if self.theta is not None:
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


def check_theta(theta: float) -> None:
    """Refuse a bulk parameter outside (0, 1]."""
    if not (isinstance(theta, Real) and 0 < theta <= 1):
        raise ValueError(f"theta must satisfy 0 < theta <= 1, not {theta!r}. A usual value is 0.7.")
