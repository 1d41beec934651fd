"""Tetrahedra that are stretched along the rim of an electrode."""

import numpy as np
import pytest
import ufl
from support import all_brackets, grid, integral

from dolfinx_amfem import FlowRate, MeanPotential, MixedPoisson
from dolfinx_amfem.adaptive import policies
from dolfinx_amfem.adaptive.policies import Policy


@pytest.mark.parametrize("goal", [FlowRate("top"), MeanPotential("all")])
def test_it_saves_unknowns_and_keeps_the_mesh_and_the_bracket(goal, monkeypatch):
    """By conformal mapping, a long strip that an electrode half covers has a known flow."""
    x = 4e5 + np.linspace(0, 12, 13)
    domain = grid(x, [0, 1, 2], [0, 1]).tag_boundary(top=lambda p: (p[2] == 1) & (p[0] <= x[6]))
    problem = MixedPoisson(0.0, 1e-12, {"zmin": 1.0, "top": 0.0}, 0.0, degree=2)
    stretched = all_brackets(problem, domain, goal, rtol=1.5e-4)[-1]
    monkeypatch.setattr(policies, "ENABLED", ~Policy.STRETCH)
    plain = all_brackets(problem, domain, goal, rtol=1.5e-4)[-1]
    # The runs end at unlike widths. With round cells the width times the unknowns is constant.
    ours, theirs = (run.solution.dofs * run.estimate.eta for run in (stretched, plain))
    assert stretched.converged and ours < 0.7 * theirs
    assert stretched.goal.lower <= plain.goal.upper and plain.goal.lower <= stretched.goal.upper
    if isinstance(goal, FlowRate):
        assert stretched.goal.lower < 2e-12 * (6 + 2 * np.log(2) / np.pi) < stretched.goal.upper
    assert np.isclose(integral(1 * ufl.ds(stretched.domain.mesh)), 76)  # no hidden wall
