"""Point sources: a rate that is spread evenly over the part of a ball within the domain."""

from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_amfem.core.parallel import total
from dolfinx_amfem.fem.points import values_at
from dolfinx_amfem.fem.sampler import Sampler
from dolfinx_amfem.mesh.geometry import format_point
from dolfinx_amfem.problems.poisson.balls import Pairs, add_balls, cells_in_balls
from dolfinx_amfem.problems.poisson.load import Load
from dolfinx_amfem.problems.poisson.system import System

from .base import Term

# Materials whose K differs by this factor are unlike.
_UNLIKE = 10


class PointSource(NamedTuple):
    """A rate that enters through a ball."""

    position: tuple[float, ...]
    rate: float
    radius: float


class Wells(Term):
    """Triples (position, rate, radius).

    Attributes:
        pairs: Their balls with the cells that they meet.
    """

    name = "point_sources"

    @classmethod
    def checked(cls, given: Any) -> Any:
        """A tuple of `PointSource`."""
        try:
            listed = [] if given is None else list(given)
        except TypeError:
            listed = [given]
        return tuple(map(_point_source, listed))

    def sample(self, sampler: Sampler, system: System, load: Load) -> None:
        """Add them to the source. On the first mesh of a run, refuse any that lies outside."""
        centres = np.array([(*source.position, 0.0)[:3] for source in self.data])
        rates, radii = np.array([source[1:] for source in self.data]).T
        if sampler.is_first:
            try:
                values_at(system.domain, {}, centres)
                if any(len(source.position) < system.mesh.dim for source in self.data):
                    raise ValueError("Each position needs three coordinates.")
            except ValueError as error:
                raise ValueError(f"point_sources cannot be placed. {error}") from error
        self.pairs = pairs = cells_in_balls(system, centres, radii)
        add_balls(system, load, pairs, rates, radii)
        system.is_rough[pairs.cells] = True
        self._warn_of_materials(system, pairs)

    def fingerprint(self, sampler: Sampler) -> dict[str, Any]:
        """The triples."""
        return {self.name: str(sorted(map(tuple, self.data)))}

    def _warn_of_materials(self, system: System, pairs: Pairs) -> None:
        medium, ends = system.medium, np.full((len(self.data), 2), -np.inf)
        counts = ~np.isin(pairs.cells, medium.permeability.varying)
        counts |= system.pullback.changes(pairs.cells)
        counts &= pairs.moments[:, 0] > 1.5 * pairs.doubts  # the ball surely reaches the cell
        scales = system.measure.means if system.is_axisymmetric else 1.0
        logs = np.log((medium.k_mean / scales)[pairs.cells[counts]])
        np.maximum.at(ends, pairs.balls[counts], np.column_stack([logs, -logs]))
        ranges = total(system.mesh.comm, ends, MPI.MAX).sum(axis=1)
        if (unlike := np.flatnonzero(ranges > np.log(_UNLIKE))).size:
            system.warnings.append(
                f"The ball of the point source at {format_point(self.data[unlike[0]].position)} "
                "spans unlike materials. Its rate is spread evenly all the same, and so is forced "
                "into the less permeable one. Make the radius smaller, or use total_flow."
            )


def wells_of(system: System) -> Wells | None:
    """The term of a system's point sources, if it has any."""
    return next((term for term in system.terms if isinstance(term, Wells)), None)


def _point_source(given: Any) -> PointSource:
    try:
        position, rate, radius = given
        source = PointSource(tuple(map(float, position)), float(rate), float(radius))
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"point_sources must be a list of (position, rate, radius), but holds {given!r}."
        ) from error
    if len(source.position) not in (2, 3) or not np.isfinite(np.hstack(source)).all():
        raise ValueError(
            f"The point source {given!r} needs 2 or 3 coordinates, and finite numbers."
        )
    if source.radius <= 0:
        raise ValueError(
            f"The point source {given!r} needs a positive radius: the flux of a true point has "
            "infinite energy. Give that of the well."
        )
    return source
