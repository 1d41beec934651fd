"""When the data is evaluated, and at how many points."""

from dataclasses import replace

import numpy as np
import pytest
from dolfinx import fem
from support import COMM, box, sides

import dolfinx_amfem as amfem
from dolfinx_amfem import MixedPoisson

slow, serial = pytest.mark.slow, pytest.mark.serial


def test_smooth_data_is_searched_only_at_first():
    counts = []

    def source(x):
        counts[-1] += x.shape[1]
        return np.sin(3 * x[0]) * np.exp(x[1])

    counts.append(0)
    for level in amfem.levels(MixedPoisson(source), box(2, 8), max_levels=4, theta=1):  # noqa: B007
        counts.append(0)
    assert COMM.allreduce(counts[-2]) < 20 * level.history[-1].cells


def test_a_solution_keeps_its_data():
    domain, scale = sides(box(2, 3)), [1.0]
    g, k = (
        fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 2))),
        fem.Constant(domain.mesh, 2.0),
    )
    g.interpolate(lambda x: x[1] ** 2)
    given = {"left": g, "right": lambda x: scale[0] * np.sin(x[1])}
    solution = amfem.solve(MixedPoisson(k, k, given, 0), domain)

    def numbers():
        bounds = amfem.flow_rate_bounds(solution, "left")
        return amfem.error_bound(solution).value, amfem.estimate(solution).eta, *bounds

    before = numbers()
    g.x.array[:], scale[0], k.value = 0, 5.0, 7.0
    assert numbers() == before


@slow
@serial
def test_a_high_degree_under_a_varying_permeability():
    problem = MixedPoisson(0, lambda x: 1 + x[0], {"left": 1, "right": 0}, 0, degree=6)
    assert amfem.solve(problem, sides(box(3, 1))).flow_rate("right") == pytest.approx(
        1 / np.log(2), rel=1e-8
    )
    with pytest.raises(ValueError, match="Lower the degree"):
        amfem.solve(replace(problem, degree=9), sides(box(3, 1)))
