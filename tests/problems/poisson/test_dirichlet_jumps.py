"""Dirichlet data with a jump has infinite energy, and steep data has not."""

import numpy as np
import pytest
from support import box, sides

import dolfinx_amfem as amfem
from dolfinx_amfem import MixedPoisson


@pytest.mark.parametrize(
    ("dim", "dirichlet"),
    [
        (2, {"left": 1, ...: 0}),
        (2, lambda x: 1.0 * (x[1] > 0.37)),
        (2, lambda x: 1.0 * (x[1] > 0.5)),
        (2, lambda x: 1.0 * np.isclose(x[1], 1)),
        (3, lambda x: 1.0 * (np.hypot(x[0] - 0.3, x[1] - 0.6) < 0.05)),
    ],
)
def test_a_jump_of_the_dirichlet_data_is_explained_at_once(dim, dirichlet):
    problem, domain = MixedPoisson(dirichlet=dirichlet), sides(box(dim, 2))
    with pytest.raises(ValueError, match="infinite energy") as caught:
        amfem.adapt(problem, domain, rtol=1e-2)
    assert not hasattr(caught.value, "result")
    with pytest.warns(RuntimeWarning, match="infinite energy"):
        amfem.adapt(problem, domain, max_levels=2)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "g", [lambda x: np.tanh((x[1] - 0.37) * 1e4), lambda x: abs(x[1] - 0.5) ** 0.6]
)
def test_steep_dirichlet_data_is_no_jump(g):
    history = amfem.adapt(MixedPoisson(dirichlet=g), box(2, 2), max_levels=4).history
    assert len(history) == 4
