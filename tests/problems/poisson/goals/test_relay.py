"""Levels with a goal that start from the level before, and are solved roughly."""

import numpy as np
import pytest
from support import all_brackets, grid, imbalance

from dolfinx_amfem import Domain, FlowRate, MeanPotential, MixedPoisson, flow_rate_bounds

FRINGE = 2 * np.log(2) / np.pi


def assert_rough_then_proven(found, exact):
    for level in found:
        assert level.goal.lower <= exact <= level.goal.upper
        is_rough = any("solver's error" in line for line in level.assumptions)
        assert level.estimate.is_guaranteed != is_rough
    rough, last = [level for level in found if level.assumptions], found[-1]
    assert rough and last.converged and not last.assumptions
    assert 2 * rough[-1].solution.iterations < last.history[-1].iterations
    return rough[-1]


def test_a_problem_that_is_its_own_dual():
    """By conformal mapping, a long strip that an electrode half covers has a known flow."""
    x = 4e5 + np.linspace(0, 12, 13)
    domain = grid(x, [0, 1, 2], [0, 1]).tag_boundary(top=lambda p: (p[2] == 1) & (p[0] <= x[6]))
    problem = MixedPoisson(0.0, 1e-12, {"zmin": 1e5 + 1, "top": 1e5}, 0.0, degree=2)
    found, exact = (
        all_brackets(problem, domain, FlowRate("top"), rtol=4e-4, economical=True),
        2e-12 * (6 + FRINGE),
    )
    rough = assert_rough_then_proven(found, exact)
    assert imbalance(found[-1].solution) < 1e-9
    lower, upper = flow_rate_bounds(rough.solution, "top")  # this repairs what the solve left
    assert lower <= exact <= upper < lower + 2.2 * rough.estimate.eta


def test_a_problem_with_a_dual():
    """The torsion of the unit square has this mean, by its Fourier series."""
    odd = np.arange(1, 2001, 2)
    exact = 1 / 12 - 16 / np.pi**5 * (np.tanh(odd * np.pi / 2) / odd**5).sum()
    domain = grid(*[np.linspace(0, 1, 41)] * 2).tag_cells(all=lambda x: x[0] < 2)
    goal, problem = MeanPotential("all"), MixedPoisson(1.0, degree=1)
    found = all_brackets(problem, domain, goal, rtol=1e-4, economical=True)
    assert_rough_then_proven(found, exact)


@pytest.mark.serial
def test_the_earlier_potential_keeps_the_bracket_sharp_under_contrast():
    k = np.exp(3 * np.random.default_rng(0).normal(size=(48, 48)))
    domain = Domain.from_grid(*[np.arange(49.0)] * 2, k=k)
    problem = MixedPoisson(0.0, domain.fields["k"], {"xmin": 1.0, "xmax": 0.0}, 0.0, degree=1)
    last = all_brackets(problem, domain, FlowRate("xmax"), max_levels=5, economical=True)[-1]
    lower, upper = flow_rate_bounds(last.solution, "xmax")  # with nearly the best potential
    assert last.goal.upper - last.goal.lower < 1.1 * (upper - lower)
