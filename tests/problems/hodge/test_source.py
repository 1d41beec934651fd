"""Small and rough sources are found and refined for, and the estimate says what it trusts."""

import numpy as np
import pytest
import ufl
from hodge_support import slow
from support import box, integral, norm_squared

import dolfinx_amfem as amfem
from dolfinx_amfem import HodgeLaplacian
from dolfinx_amfem.adaptive.protocols import steps_of

RADIUS = 0.004


def disc(x):
    """Of integral one. No quadrature point of the first meshes lies in it."""
    return ((x[0] - 0.371) ** 2 + (x[1] - 0.619) ** 2 < RADIUS**2) / (np.pi * RADIUS**2)


@pytest.mark.parametrize("k", [pytest.param(0, marks=slow), pytest.param(1, marks=slow), 2])
def test_a_disc_between_the_quadrature_points_is_found(k):
    """For k = 0 the harmonic part is the mean of f; otherwise the norm is nearly that of f."""
    problem = HodgeLaplacian(k, (lambda x: (0 * x[0], disc(x))) if k == 1 else disc)
    result = amfem.adapt(problem, box(2, 4), rtol=0.3, verbose=False)
    assert result.converged
    if k == 0:
        assert integral(result.solution.p * ufl.dx) == pytest.approx(1, rel=0.03)
    else:  # half of the square of a vector is in its gradient part
        expected = (np.pi * RADIUS**2 * (3 - k)) ** -0.5
        assert result.solution.norm() == pytest.approx(expected, rel=0.1)
    assert "not a proven bound" in result.assumptions[0]
    assert "source is sampled at points" in result.assumptions[1]


@slow
def test_a_small_ball_of_current_is_found():
    def ball(x):
        return np.outer([0, 0, 1], ((x.T - [0.37, 0.62, 0.45]) ** 2).sum(axis=1) < 0.015**2)

    result = amfem.adapt(HodgeLaplacian(1, ball), box(3, 2), max_levels=1, verbose=False)
    assert result.estimate.eta > (4 / 3 * np.pi * 0.015**3) ** 0.5  # which is ‖f‖


def test_the_estimate_for_k_0_covers_a_mean_that_the_samples_miss():
    """With natural conditions p is the mean of f, and on a fine mesh h/ℓ would hide its error."""
    problem = HodgeLaplacian(0, lambda x: 1.0 * (x[0] > 1 - 1e-5))
    solution = amfem.solve(problem, box(2, 64))
    error = abs(integral(solution.p * ufl.dx) - 1e-5)
    assert 1e-7 < error < amfem.estimate(solution).eta


@pytest.mark.parametrize("degree", [1, pytest.param(2, marks=slow)])
def test_a_known_polynomial_needs_no_search_and_gives_the_same(degree):
    def known(x):
        return x[0] ** 4 - x[1], x[0] * x[1] ** 2

    domain = amfem.Domain(box(2, 3)).tag_cells(left=lambda x: x[0] < 0.4)
    first, second = (
        amfem.solve(HodgeLaplacian(1, {"left": f, ...: (1, 2)}, degree=degree), domain)
        for f in (known, lambda x: known(np.asarray(x, float)))
    )
    assert norm_squared(first.u - second.u) < 1e-24
    exact, searched = amfem.estimate(first), amfem.estimate(second)
    assert exact.eta == pytest.approx(searched.eta, rel=1e-9)
    assert (len(exact.assumptions), len(searched.assumptions)) == (1, 2)


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        (lambda x: np.sin(x[0]) + (x[1] > 0.3), [12.337585038791033, 12.337585038791033]),
        (lambda x: x[0] ** 2 - x[1], [-1.9136600568890572, 3.8022725358605385]),
    ],
)
def test_checkpoints_of_version_1_know_the_source(source, expected):
    """The values are those that such a checkpoint holds."""
    entries = steps_of(HodgeLaplacian(0, source)).fingerprint(amfem.Domain(box(2, 2)))
    assert entries["source"] == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("source", [lambda x: (x[1], 0), lambda x: np.sin(x[:2])])
def test_a_piece_of_a_vector_source_may_cover_no_cell(source):
    domain = amfem.Domain(box(2, 2)).tag_cells(all=lambda x: True)
    whole, parted = (
        amfem.solve(HodgeLaplacian(1, f), domain) for f in (source, {"all": source, ...: source})
    )
    assert parted.norm() == pytest.approx(whole.norm())
