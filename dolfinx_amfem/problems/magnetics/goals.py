"""The numbers that a magnetostatic run can bracket."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Energy:
    """The goal ½∫ μH·H in joules; in 2D, per metre of depth."""


@dataclass(frozen=True)
class Inductance:
    """The goal of an inductance in henries; in 2D, per metre of depth.

    It is the flux that links all turns of one coil, when 1 A flows in the other and all other
    sources are zero.

    Attributes:
        a: A name among the problem's `coils`.
        b: Another, for the mutual inductance; None for that of `a` with itself.
    """

    a: str
    b: str | None = None

    @property
    def names(self) -> tuple[str, str]:
        """Those of the two coils."""
        return self.a, self.a if self.b is None else self.b
