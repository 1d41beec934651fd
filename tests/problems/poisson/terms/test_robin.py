"""Films that vanish in part, or that all but hold the potential."""

import pytest
from support import all_brackets, unit_grid

from dolfinx_amfem import FlowRate, MeanPotential, MixedPoisson


def test_a_bed_that_is_sealed_in_part():
    robin = {"xmin": (lambda x: 5.0 * (x[1] > 0.4), 1.0)}
    problem = MixedPoisson(robin=robin, dirichlet={"xmax": 0.0}, neumann=0.0, degree=2)
    crossing, fitted = (
        all_brackets(problem, unit_grid(n), MeanPotential("xmin"), rtol=1e-3, max_dofs=20_000)[-1]
        for n in (4, 5)  # the second has a vertex at the step
    )
    assert crossing.converged and crossing.history[0].eta < 10
    assert crossing.goal.lower <= fitted.goal.upper and fitted.goal.lower <= crossing.goal.upper


@pytest.mark.parametrize("h", [1.0, 1e6, 1e12, 1e30])
def test_an_exact_flow_has_a_narrow_bracket_for_any_film(h):
    problem = MixedPoisson(dirichlet={"xmin": 1.0}, robin={"xmax": (h, 0.0)}, neumann=0.0)
    [level] = all_brackets(problem, unit_grid(4), FlowRate("xmax"), rtol=1e-8, max_dofs=3000)
    assert level.converged and level.goal.lower <= h / (1 + h) <= level.goal.upper
