"""Inexact levels, and steps that keep to the limit of unknowns."""

import numpy as np
import pytest
import reservoirs
from support import (
    box,
    case,
    imbalance,
)

import dolfinx_amfem as amfem

slow, serial = pytest.mark.slow, pytest.mark.serial


@pytest.mark.parametrize("seed", [0, *(pytest.param(i, marks=[slow, serial]) for i in range(1, 8))])
def test_economy_is_never_much_worse_than_exact_levels(seed):
    rng, dim = np.random.default_rng(seed), 2 + seed % 2
    size = np.append(10 ** rng.uniform(0, 2.5, dim - 1), 1)
    turn = np.linalg.qr(rng.normal(size=(dim, dim)))[0] if seed % 4 < 2 else np.eye(dim)
    K = 1e-12 * turn @ np.diag(10 ** rng.uniform(0, 3, dim)) @ turn.T
    counts = 24 if dim == 2 else 4
    msh = reservoirs.grid(*(5e5 + np.linspace(0, length, counts + 1) for length in size))
    unit = lambda x: (x[:dim] - 5e5) / size[:, None]  # noqa: E731
    domain = amfem.Domain(msh).tag_cells(lens=lambda x: (abs(unit(x) - 0.5) < 0.25).all(axis=0))
    domain = domain.tag_boundary(
        inlet=lambda x: unit(x)[0] < 1e-6,
        outlet=lambda x: (unit(x)[-1] > 1 - 1e-6) & (unit(x)[0] > 0.49),
    )
    materials = {"lens": K * 10 ** rng.uniform(-5, 5), ...: K}
    problem = amfem.MixedPoisson(
        0, materials, {"inlet": 2e7, "outlet": 1e7}, 0, degree=1 + seed % 3 // 2
    )
    quick, exact = (amfem.adapt(problem, domain, max_dofs=2e4, economical=e) for e in (True, False))
    assert quick.estimate.eta < 1.3 * exact.estimate.eta
    assert max(r.eta for r in quick.history) < 1.3 * max(r.eta for r in exact.history)
    assert imbalance(quick.solution) < 1e-9


@pytest.mark.parametrize(
    "options", [{}, {"refinement": "nvb", "theta": 1}, {"refinement": "dolfinx"}]
)
@pytest.mark.parametrize("limit", [2_000, 4_500])
def test_max_dofs_is_exceeded_by_at_most_a_quarter(options, limit):
    history = amfem.adapt(*case("fichera"), max_dofs=limit, **options).history
    assert history[-2].dofs < limit <= history[-1].dofs <= 1.25 * limit


@slow
@serial
def test_edges_chosen_by_their_cells_save_unknowns():
    """The flow rate tends to 22.942, by extrapolation from DOLFINx's own refinement."""
    costs = []
    for theta in (None, 0.7):
        solution = amfem.adapt(*case("thin_aquifer"), max_dofs=2e5, theta=theta).solution
        costs.append(solution.dofs * (22.942 - solution.flow_rate("outlet")) ** 1.5)
    assert costs[0] < 0.9 * costs[1]


def test_even_indicators_keep_tetrahedra_within_the_limit():
    problem, domain = amfem.MixedPoisson(1.0, 1.0, lambda x: -(x[0] ** 2) / 2), box(3, 5)
    history = amfem.adapt(problem, domain, max_dofs=2600).history
    assert history[-2].dofs < 2600 <= history[-1].dofs <= 1.25 * 2600


def test_a_well_in_one_cell_leaves_the_other_edges_alone():
    problem = amfem.MixedPoisson(0.0, 1e-5, 0.0, point_sources=[((0.41, 0.52, 0.33), 1e-3, 1e-6)])
    history = amfem.adapt(problem, box(3, 4), max_levels=6).history
    assert history[-1].cells < 8 * history[0].cells  # less than one uniform refinement
