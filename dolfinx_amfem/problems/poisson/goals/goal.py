"""What a goal is: the loads of its dual problems, and how their brackets make its own."""

from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any, Self

import numpy as np

from dolfinx_amfem.core.parallel import anywhere
from dolfinx_amfem.mesh.tags import Tag
from dolfinx_amfem.problems.poisson.load import Load
from dolfinx_amfem.problems.poisson.system import System

from .bracket import Bracket, Enclosure
from .duals import Dual, Duals

type Count = Callable[[Enclosure, float], None]
"""Notes a number that must meet the tolerance, with the size that `rtol` is relative to."""


class Goal:
    """A number or a matrix to refine for. Its `repr` is what a checkpoint knows it by.

    The underscores keep the methods from users. The package calls them by the functions below.
    """

    def _duals(self, system: System, load: Load) -> list[Dual]:
        """Its dual problems, beside the problem's load. It raises if it has no bracket."""
        raise NotImplementedError

    @classmethod
    def _together(cls, goals: Sequence[Self], system: System, load: Load) -> list[list[Dual]]:
        """Those of each of a run's goals of this class, which may share work."""
        return [goal._duals(system, load) for goal in goals]

    def _bracket(self, solver: Duals, duals: list[Dual], count: Count) -> Bracket:
        """Solve them, and count each number. By default there is one, of the problem's solution."""
        enclosure = solver.against_problem(duals[0])
        scale = abs(enclosure.bracket.value)
        # A datum must not loosen the tolerance of a potential.
        count(enclosure, min(scale, solver.spread(duals[0])) if duals[0].is_potential else scale)
        return enclosure.bracket


def duals_of(goals: Sequence[Goal], system: System, load: Load) -> list[list[Dual]]:
    """The dual problems of each goal, for the problem's system and load. Collective."""
    kinds: list[type[Goal]] = list(dict.fromkeys(map(type, goals)))
    found = {
        kind: iter(kind._together([goal for goal in goals if type(goal) is kind], system, load))
        for kind in kinds
    }
    return [next(found[type(goal)]) for goal in goals]


def bracket_of(goal: Goal, solver: Duals, duals: list[Dual], count: Count) -> Bracket:
    """The bracket of a goal that has these dual problems. Collective."""
    return goal._bracket(solver, duals, count)


def check_tag(tag: Any) -> None:
    """Refuse what cannot be a tag."""
    if not isinstance(tag, str | Integral):
        raise TypeError(f"A goal takes the name or the number of a tag, not {tag!r}.")


def checked_vector(name: str, given: Any) -> tuple[float, ...]:
    """Two or three finite numbers."""
    advice = f"{name} must have 2 or 3 finite numbers, not {given!r}."
    try:
        vector = np.asarray(given, float)
    except (TypeError, ValueError) as error:
        raise TypeError(advice) from error
    if vector.shape not in ((2,), (3,)) or not np.isfinite(vector).all():
        raise ValueError(advice)
    return tuple(vector.tolist())


def on_boundary(system: System, tag: Tag, remedy: str) -> np.ndarray:
    """Whether each boundary facet has a tag, which no other facet may have. Collective."""
    selected = system.state.facet_tags.select(tag).ravel()
    if anywhere(system.mesh.comm, selected.sum() > selected[system.slots].sum()):
        raise ValueError(f"The tag {tag!r} has interior facets. {remedy}.")
    return selected[system.slots]
