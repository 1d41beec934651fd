"""The potential at a point, or its mean over a ball."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Real
from typing import Self

import numpy as np
import numpy.typing as npt

from dolfinx_amfem.fem.points import values_at
from dolfinx_amfem.problems.poisson.balls import add_balls, cells_in_balls, with_images
from dolfinx_amfem.problems.poisson.load import Load
from dolfinx_amfem.problems.poisson.system import System
from dolfinx_amfem.problems.poisson.terms.wells import wells_of

from .bracket import Offset
from .duals import Dual
from .ellipsoid import Core, Cramped, Surroundings
from .functionals import as_potential
from .goal import Goal, checked_vector
from .kernel import weights_of

_WORTH_SPREADING = 2  # the least factor by which a well's radius must grow


@dataclass(frozen=True)
class PotentialAt(Goal):
    """The goal of the potential at a point.

    Around the point K and b must be constant, with no source, reaction or well. It may lie on a
    flat closed boundary. Anywhere else give a radius.

    Attributes:
        position: The point.
        radius: If given, the goal is the mean over this ball, as far as a well would fill it.
    """

    position: npt.ArrayLike
    radius: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "position", checked_vector("position", self.position))
        if self.radius is not None:
            if not (isinstance(self.radius, Real) and 0 < self.radius < math.inf):
                raise ValueError(f"radius must be a positive number or None, not {self.radius!r}.")
            object.__setattr__(self, "radius", float(self.radius))

    @classmethod
    def _together(cls, goals: Sequence[Self], system: System, load: Load) -> list[list[Dual]]:
        """The points share one problem, whose wells are spread out; see `_spread_wells`."""
        dim = system.mesh.dim
        for goal in goals:
            try:
                values_at(system.domain, {}, goal.position)
            except ValueError as error:
                raise ValueError(f"{goal} cannot be placed. {error}") from error
        centres = [np.array(goal.position)[:dim] for goal in goals if goal.radius is None]
        points = _duals_of_points(system, load, np.array(centres))
        return [[goal._mean(system, load) if goal.radius else next(points)] for goal in goals]

    def _mean(self, system: System, load: Load) -> Dual:
        centre = np.array(self.position)
        weights, radii = system.load(), np.array([self.radius])
        pairs = cells_in_balls(system, np.pad(centre, (0, 3 - len(centre)))[None], radii)
        add_balls(system, weights, pairs, np.ones(1), radii)
        return as_potential(system, load, weights)


def _duals_of_points(system: System, load: Load, centres: np.ndarray) -> Iterator[Dual]:
    surroundings = Surroundings(system, load)
    problem, balls, wells = _spread_wells(system, load, surroundings, centres)
    given, images = with_images(system.mesh, balls[:, :-1], balls[:, -1])
    balls = np.c_[images, balls[given, -1]]
    for centre in centres:
        shape = surroundings.around(centre, balls)
        weights, beyond = weights_of(system, shape)
        dual = as_potential(system, load, weights)
        value, rounding = dual.offset.value + beyond.value, dual.offset.rounding + beyond.rounding
        offset = Offset(value, rounding, beyond.doubts)
        yield dual._replace(offset=offset, problem=problem, cores=(Core(shape), *wells))


def _spread_wells(
    system: System, load: Load, surroundings: Surroundings, centres: np.ndarray
) -> tuple[Load | None, np.ndarray, list[Core]]:
    """A load with the same potential at some points, whose wells need no fine cells. Collective.

    Where K is a constant scalar, two round sources of one rate around one centre give the same
    potential outside both. So a well gives way to the weight of its ellipsoid, which reaches up to
    half way to the points. Where the potential floats, that would change its mean.

    Returns:
        The load, or None if no well is spread. The wells as it has them, as rows (centre, radius).
        And those that it has spread.
    """
    dim, term, cores = system.mesh.dim, wells_of(system), {}
    wells = term.data if term else ()
    balls = np.reshape([(*well.position[:dim], well.radius) for well in wells], (-1, dim + 1))
    for i, (_, rate, radius) in enumerate(wells if system.floating is None else ()):
        others = np.c_[centres, np.linalg.norm(centres - balls[i, :-1], axis=1) / 2]
        with suppress(Cramped):
            shape = surroundings.around(balls[i, :-1], others)
            is_round = np.array_equal(shape.axes, shape.axes[0, 0] * np.eye(dim)) and not shape.ring
            if is_round and shape.axes[0, 0] > _WORTH_SPREADING * radius:
                cores[i], balls[i, -1] = Core(shape, rate, radius), shape.axes[0, 0]
    balls = balls[[well.rate != 0 for well in wells]]
    if term is None or not cores:
        return None, balls, []
    rates, radii = np.array([well[1:] for well in wells]).T
    gone, is_spread = system.load(), np.isin(np.arange(len(wells)), list(cores))
    add_balls(system, gone, term.pairs, -rates * is_spread, radii)
    source, doubts = load.source + gone.source, load.doubts.scaled(1.0)
    doubts.rest = (doubts.rest - gone.doubts.rest).clip(0)
    for core in cores.values():
        weights = system.doubted(weights_of(system, core.shape)[0])
        source += weights.source * core.rate
        for name, part in vars(weights.doubts.scaled(abs(core.rate))).items():
            vars(doubts)[name] += part
    return replace(load, source=source, doubts=doubts), balls, list(cores.values())
