"""The derivative of a goal by ln K, against finite differences."""

import gc
from dataclasses import replace

import numpy as np
import pytest
from bent import ring
from dolfinx import fem
from support import COMM, box, owned, owned_corners, sides

import dolfinx_amfem as amfem
from dolfinx_amfem import Conductances, FlowRate, MeanPotential, MixedPoisson, PotentialAt


def compare(problem, domain, goal, measure, accuracy, rtol, **options):
    """Change ln K in each cell by an amount of its own, and `measure` on the run's last mesh."""
    result = amfem.adapt(problem, domain, goal=goal, rtol=rtol, verbose=False, **options)
    found = amfem.sensitivity(result)
    assert found.function_space.mesh is domain.mesh
    change = np.sin(owned_corners(domain.mesh).mean(axis=1) @ [37, 59, 83])
    values = []
    for step in (1e-4, -1e-4):
        K = fem.Function(found.function_space)
        K.x.array[K.function_space.dofmap.list[: len(change), 0]] = 3 * np.exp(step * change)
        K.x.scatter_forward()
        finer = amfem.solve(replace(problem, permeability=K, degree=3), result.domain)
        values.append(measure(finer))
    size = COMM.allreduce(np.abs(owned(found)).sum())
    derivative = COMM.allreduce(owned(found) @ change)
    assert abs(derivative) > 5 * accuracy * size
    assert derivative == pytest.approx((values[0] - values[1]) / 2e-4, abs=accuracy * size)


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_of_a_flow_rate_through_a_checkpoint(dim, folder):
    problem = MixedPoisson(5, 3, {"left": 1, "right": 0}, 0, degree=2, reaction=9)
    domain, goal = sides(box(dim, 2)), FlowRate("right")
    amfem.adapt(problem, domain, goal=goal, max_levels=2, checkpoint=folder, verbose=False)
    compare(problem, domain, goal, lambda s: s.flow_rate("right"), 1e-4, 1e-5, checkpoint=folder)


@pytest.mark.parametrize(
    ("point", "well", "is_axisymmetric"),
    [
        ((0.6, 0.7), (0.2, 0), False),
        ((0.6, 0), (0, 0.4), True),
        pytest.param((0, 0.7), (0, 0), True, marks=pytest.mark.slow),
    ],
)
def test_of_a_point_beside_a_well(point, well, is_axisymmetric):
    """Both lie in cells whose K changes, so the mean value property must not be relied on."""
    wells = [(well, 3, 0.08)]
    problem = MixedPoisson(0, 3, {"ymax": 0}, 0, degree=2, point_sources=wells)
    problem = replace(problem, axisymmetric=is_axisymmetric, body_force=(0.5, -1))
    domain = amfem.Domain.from_grid([0, 0.3, 0.5, 1], [0, 0.5, 1])
    compare(problem, domain, PotentialAt(point), lambda s: s.potential_at(point)[0], 1e-3, 1e-5)


@pytest.mark.slow
def test_on_a_bent_domain():
    problem, point = MixedPoisson(0, 3, {"inner": 1, "outer": 0}, degree=2), (1.05, 0.4)
    compare(problem, ring(), PotentialAt(point), lambda s: s.potential_at(point)[0], 1e-3, 1e-5)


def test_the_initial_mesh_need_not_be_kept():
    """A flow that one drop drives is proportional to K, so its derivatives sum to it."""
    problem, goal = MixedPoisson(0, 3, {"xmin": 1, "xmax": 0}, 0), FlowRate("xmax")
    domain = amfem.Domain.from_grid([0, 1, 2], [0, 1])
    result = amfem.adapt(problem, domain, goal=goal, max_levels=3, verbose=False)
    del domain
    gc.collect()
    assert np.concatenate(COMM.allgather(owned(amfem.sensitivity(result)))) == pytest.approx(
        [1.5 / 4] * 4
    )


@pytest.mark.parametrize("goal", [None, Conductances(["left"]), [MeanPotential("left")] * 2])
def test_it_needs_one_number(goal):
    problem = MixedPoisson(1, dirichlet={"left": 0}, neumann=0)
    result = amfem.adapt(problem, sides(box(2, 2)), goal=goal, max_levels=1, verbose=False)
    with pytest.raises(ValueError, match="one goal that is a number"):
        amfem.sensitivity(result)
    with pytest.raises(TypeError, match="what adapt returns"):
        amfem.sensitivity(result.solution)
