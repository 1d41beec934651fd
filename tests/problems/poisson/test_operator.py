"""One operator for many loads, and for layers on which its first solver fails."""

import numpy as np
import pytest
from support import all_brackets, grid, unit_grid

from dolfinx_amfem import FlowRate, MeanPotential, MixedPoisson
from dolfinx_amfem.problems.poisson.solvers.condensation import Condensation


def test_the_problem_and_its_duals_share_one_condensation(monkeypatch):
    made, make = [], Condensation.__init__
    monkeypatch.setattr(Condensation, "__init__", lambda *a, **k: made.append(1) or make(*a, **k))
    problem = MixedPoisson(lambda x: x[0] > 0.3, dirichlet={"xmin": 0.0}, neumann=0.0)
    goals = [FlowRate("xmin"), MeanPotential("all"), MeanPotential("ymax")]
    assert len(all_brackets(problem, unit_grid(4), goals, max_levels=2)) == len(made) == 2


@pytest.mark.parametrize(("degree", "rock"), [(1, 1e-15), (2, 1e-15), (2, 1e-13)])
def test_a_thin_fracture_conducts_like_a_slit(degree, rock):
    aperture, ends = 1e-4, {"dirichlet": {"xmin": 11e6, "xmax": 10e6}, "neumann": 0.0}
    slit = grid([0, 20, 80, 100], [0, 50, 100])
    slit = slit.tag_facets(slit=lambda x: (x[1] == 50) & (abs(x[0] - 50) <= 30)).cut("slit")
    problem = MixedPoisson(permeability=rock, total_flow={"slit": 0.0}, degree=2, **ends)
    ideal = all_brackets(problem, slit, FlowRate("xmax"), rtol=1e-3)[-1].goal

    layer = grid([0, 20, 80, 100], [0, 50, 50 + aperture, 100]).tag_cells(
        open=lambda x: (abs(x[1] - 50) < aperture) & (abs(x[0] - 50) < 30)
    )
    K = {"open": aperture**2 / 12 / 1e-3, ...: rock}
    problem = MixedPoisson(permeability=K, degree=degree, **ends)
    found = all_brackets(problem, layer, FlowRate("xmax"), rtol=3e-3, max_dofs=40_000)[-1]
    assert found.converged and found.goal.lower <= ideal.upper
    # The fracture's own resistance takes a share of about 30 m × K / (its K × aperture) at most.
    assert np.isclose(found.goal.value, ideal.value, rtol=4e-3 + 30 * rock / K["open"] / aperture)
