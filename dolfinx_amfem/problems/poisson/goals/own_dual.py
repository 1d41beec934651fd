"""The shortcut for a problem that is a multiple of its own dual, but for a constant."""

from functools import cache
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_amfem.core.parallel import anywhere, largest, total
from dolfinx_amfem.fem.reference import barycentric
from dolfinx_amfem.mesh.bend import bernstein
from dolfinx_amfem.problems.poisson.estimators.hypercircle import (
    NEGLIGIBLE,
    Hypercircle,
    Hypercircles,
)
from dolfinx_amfem.problems.poisson.load import Discrete, Fields, Load
from dolfinx_amfem.problems.poisson.system import System, lagrange_of

from .bracket import Enclosure, Side, enclose


class Multiple(NamedTuple):
    """The potential is `offset` + `factor` × that of the dual problem."""

    offset: float
    factor: float


def as_multiple(system: System, load: Load, dual: Load) -> Multiple | None:
    """How a problem is its own dual, if it is. Collective.

    By linearity it is if nothing but potentials drives either, and on each facet where they count
    the pair is exactly (offset, 0) or (offset + factor, 1). An uptake must not act on the offset.
    """
    comm, rows, on_parts = system.mesh.comm, system.is_given | system.is_open, system.parts >= 0
    given, weights = load.potentials.means[rows], dual.potentials.means[rows]
    others = [((weights != 0) & (weights != 1)).any()]
    for one in (load, dual):
        others += [
            one.force is not None,
            one.spills is not None,
            one.potentials.means[on_parts].any(),
        ]
        others += [len(data.varying) for data in (one.source, one.outflows, one.potentials)]
        others += [one.source.means.any(), one.outflows.means.any()]
    if anywhere(comm, others):
        return None
    parts = given[weights == 0], given[weights == 1]
    ends = [(part.min(initial=np.inf), -part.max(initial=-np.inf)) for part in parts]
    (low, low_too), (high, high_too) = total(comm, ends, MPI.MIN)
    if not (low == -low_too != high == -high_too and np.isfinite([low, high]).all()):
        return None
    if (low != 0 or load.datum != 0) and anywhere(comm, system.uptake.means):
        return None
    # Where the potential floats its mean is zero in both, and so has no offset.
    return None if system.floating is not None else Multiple(low, high - low)


def enclose_alone(
    circles: Hypercircles, first: Hypercircle, dual: Load, multiple: Multiple
) -> Enclosure:
    """The bracket of such a problem, from its own circle before the repair. Collective.

    With ℓ for what the defect gives for e*, ‖Be*‖² = (Be*, P D*) + ℓ, so that ‖Be*‖² ≤ γ*² + 2ℓ. By
    the maximum principle the dual potential lies in [0, 1], so ℓ is at most the defect's L¹ norm
    times 1 + max|t|. That needs no repair, and mostly is small enough.
    """
    system, left, doubts = circles.system, first.left, first.doubts
    comm, owned, volumes = system.mesh.comm, slice(len(first.gaps)), system.mesh.geometry.volumes
    rest = np.sqrt(volumes) * (left.norms + doubts.rest + doubts.crossing)
    rest += system.by_cell(system.areas * np.abs(left.facet_rest).max(axis=1))
    leaks = comm.allreduce((circles.leaks(first) + rest[owned]).sum())
    second = _divided(system, first, dual, multiple)
    assert second.fields.s is not None
    tallest = _lebesgue_bound(system.mesh.dim, second.fields.s.shape[1])
    most = 2 * leaks * (1 + tallest * largest(comm, second.fields.s))
    products = first.squares / multiple.factor
    if most <= NEGLIGIBLE * abs(comm.allreduce(products[2].sum())):
        limits = most, most
    else:
        first, limits = circles.repaired(first), (0, most)
        second = _divided(system, first, dual, multiple)
    return enclose(circles, Side(system, first), Side(system, second), products, limits)


@cache
def _lebesgue_bound(dim: int, size: int) -> float:
    """A bound of a polynomial whose Lagrange coefficients, of which it has `size`, are at most one.

    It is no larger than its Bernstein coefficients.
    """
    broken = lagrange_of(dim, size)
    to_values = bernstein(broken.degree, barycentric(broken.basix_element.points))
    return float(np.abs(np.linalg.inv(to_values)).sum(axis=1).max())


def _divided(system: System, circle: Hypercircle, dual: Load, multiple: Multiple) -> Hypercircle:
    (solution, s, is_pinned, t), (offset, factor) = circle.fields, multiple
    assert solution is not None and s is not None
    rises = (solution.rises - offset) / factor * (system.parts >= 0)
    along = None if solution.along is None else solution.along / factor
    potential = (solution.potential - offset) / factor
    scaled = Discrete(dual, solution.flux / factor, potential, rises, along)
    return Hypercircle(
        Fields(
            scaled, (s - offset) / factor, is_pinned, None if t is None else (t - offset) / factor
        ),
        circle.squares / factor**2,
        circle.doubts.scaled(1 / abs(factor)),
        circle.shifts / abs(factor),
        circle.gaps / factor**2,
        circle.defects / factor**2,
        circle.left,
    )
