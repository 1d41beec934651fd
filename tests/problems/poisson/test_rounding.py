"""Large offsets, high contrasts and zero flow, where rounding could spoil the result."""

import numpy as np
import pytest
from support import box, imbalance, sides

import dolfinx_amfem as amfem
from dolfinx_amfem import MixedPoisson

methods = pytest.mark.parametrize("method", ["hybrid", "saddle_point"])


@methods
@pytest.mark.parametrize("n", [4, 48])
def test_a_small_drop_between_large_potentials(method, n):
    problem = MixedPoisson(0, 1, {"left": 3e7 + 2**-10, "right": 3e7}, 0)
    solution = amfem.solve(problem, sides(box(2, n)), method=method)
    assert solution.flow_rate("right") == pytest.approx(2**-10, rel=1e-9)
    lower, upper = amfem.flow_rate_bounds(solution, "right")
    assert lower <= 2**-10 <= upper < lower * (1 + 1e-8)
    assert solution.potential_at([[0.5, 0.3]]) == pytest.approx([3e7 + 2**-11], abs=1e-8)


@methods
@pytest.mark.parametrize("k", [1e12, 1e-12])
def test_a_contrast_of_twelve_orders(method, k):
    domain = sides(box(2, 64)).tag_cells(layer=lambda x: abs(x[0] - 0.5) < 0.25)
    problem = MixedPoisson(0, {"layer": k, ...: 1}, {"left": 1, "right": 0}, 0)
    solution, flow = amfem.solve(problem, domain, method=method), 2 / (1 + 1 / k)
    assert (solution.flow_rate("right"), -solution.flow_rate("left")) == pytest.approx(
        [flow] * 2, rel=1e-8, abs=0
    )
    assert imbalance(solution) < 1e-9
    assert amfem.error_bound(solution).value < 1e-4 * flow**0.5
    lower, upper = amfem.flow_rate_bounds(solution, "right")
    assert lower <= flow <= upper


@pytest.mark.parametrize(
    "data",
    [
        {"dirichlet": 5.0},
        {"dirichlet": lambda x: 5 * (np.sin(x[0]) ** 2 + np.cos(x[0]) ** 2)},
        {"source": 0.7, "reaction": 0.3, "neumann": 0},
        {"robin": {...: (3.0, 293.15)}},
    ],
)
@pytest.mark.parametrize("estimator", ["residual", "guaranteed"])
def test_no_flow_is_converged_at_once(data, estimator):
    result = amfem.adapt(
        MixedPoisson(**data), box(2, 3), rtol=1e-6, estimator=estimator, max_levels=2
    )
    assert result.converged
    assert len(result.history) == 1
