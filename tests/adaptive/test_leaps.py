"""Long steps towards a tolerance, against Dörfler's steps."""

from dataclasses import replace

import pytest
from support import box, imbalance, sides

import dolfinx_amfem as amfem
from dolfinx_amfem import gallery


def both(problem, domain, **options):
    return [amfem.adapt(problem, domain, theta=theta, **options) for theta in (None, 0.7)]


@pytest.mark.parametrize(
    ("degree", "tol"), [(1, 0.034), pytest.param(3, 1e-4, marks=pytest.mark.slow)]
)
def test_leaps_leave_out_levels_and_waste_no_unknowns(degree, tol):
    example = gallery.l_shape()
    leaping, stepping = both(replace(example.problem, degree=degree), example.domain, tol=tol)
    assert leaping.converged
    assert len(leaping.history) < len(stepping.history)
    assert leaping.solution.dofs < 1.15 * stepping.solution.dofs
    assert imbalance(leaping.solution, 1.0) < 1e-9
    errors = [(run.solution.norm() ** 2 - example.energy) ** 0.5 for run in (leaping, stepping)]
    assert errors[0] < 1.25 * errors[1]


@pytest.mark.slow
@pytest.mark.serial
def test_leaps_follow_a_well_and_a_hidden_interface():
    problem = amfem.MixedPoisson(
        permeability=lambda x: 1e-5 + 9e-5 * (x[0] + 0.3 * x[1] < 0.47),
        dirichlet={"left": 3e5 + 1, "right": 3e5},
        neumann=0,
        point_sources=[((0.7, 0.6), 1e-5, 1e-3)],
    )
    leaping, stepping = both(problem, sides(box(2, 4)), rtol=0.07)
    assert leaping.converged
    assert 1e4 < leaping.solution.dofs < 1.3 * stepping.solution.dofs
    lower, upper = amfem.flow_rate_bounds(stepping.solution, "right")
    assert lower < leaping.solution.flow_rate("right") < upper


@pytest.mark.parametrize("name", ["annulus", "fichera"])
def test_small_levels_do_not_depend_on_the_tolerance(name):
    example = getattr(gallery, name)()
    *_, last = amfem.levels(example.problem, example.domain, max_levels=3)
    history = amfem.adapt(example.problem, example.domain, tol=1.001 * last.estimate.eta).history
    assert [record.cells for record in history] == [record.cells for record in last.history]


def test_a_leap_keeps_to_the_limit_of_unknowns():
    example = gallery.l_shape()
    with pytest.warns(RuntimeWarning, match="max_dofs"):
        history = amfem.adapt(example.problem, example.domain, tol=1e-12, max_dofs=4e4).history
    assert history[-2].dofs < 4e4 <= history[-1].dofs <= 5e4
