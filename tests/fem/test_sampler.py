"""What the sampler says that it misses must cover what it does miss."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import COMM, box

import dolfinx_amfem as amfem
from dolfinx_amfem.fem.data import known_degree
from dolfinx_amfem.fem.lattices import checks, misfits
from dolfinx_amfem.fem.reference import quadrature
from dolfinx_amfem.fem.sampler import Sampler
from dolfinx_amfem.mesh.domain import state_of


@pytest.mark.serial
@pytest.mark.parametrize("rule", [8, 12])
@pytest.mark.parametrize("power", [0, 1, 2, 3])
@pytest.mark.parametrize(("dim", "is_dense"), [(1, True), (2, True), (2, False), (3, False)])
def test_the_checks_bound_the_error_for_any_step_or_kink(dim, is_dense, power, rule):
    """The mean of a truncated power of a linear function is a divided difference."""
    heights = np.random.default_rng(0).normal(size=(3000, dim + 1))
    gaps = heights[:, :, None] - heights[:, None] + np.eye(dim + 1)
    exact = (heights.clip(0) ** (power + dim) / gaps.prod(axis=2)).sum(axis=1)
    exact *= np.prod([i / (power + i) for i in range(1, dim + 1)])

    def values(points):
        linear = heights[:, :1] + (heights[:, 1:] - heights[:, :1]) @ points.T
        return ((linear > 0) * linear**power)[..., None]

    (points, weights), at = quadrature(dim, rule), checks(dim, rule, is_dense)
    errors = np.abs(values(points)[..., 0] @ weights - exact)
    assert (errors <= misfits(at, values(points), values(at.points), 0)[:, 0] + 1e-6).all()


@pytest.mark.parametrize(
    ("datum", "degree"),
    [
        (lambda x: 1 + x[0] * x[1] / 3, 2),
        (lambda x: ufl.sin(3 * x[0]) * x[1], np.inf),
        (lambda x: (x[0] ** 2 < 0.1) / 2.0, np.nan),
        (lambda x: ufl.conditional(x[0] < 0.1, 1, 0), np.nan),
        (lambda x: ((1 - x[0] ** 2) ** 4) ** 8, np.nan),
        (lambda x: ufl.cos(x[0]) ** 8 * ufl.cos(x[0]) ** 8, np.nan),
        (lambda x: 1 / (x[0] + 1), np.nan),
        (lambda x: np.sin(x[0]), np.nan),
    ],
)
def test_only_known_expressions_go_unsearched(datum, degree):
    np.testing.assert_equal(known_degree(datum, 2), degree)


def test_a_threshold_of_a_function_is_searched():
    field = fem.Function(fem.functionspace(box(2, 1), ("Lagrange", 1)))
    assert known_degree(field * field, 2) == 2
    assert np.isnan(known_degree(ufl.conditional(field > 0.5, 1, 0), 2))


@pytest.mark.parametrize(
    ("datum", "exact"),
    [
        (lambda x: 5 * x[1] + np.maximum(x[0] - 0.897, 0) ** 2, 2.5 + 0.103**3 / 3),
        (
            lambda x: (
                np.sin(3 * x[0]) + 1e-4 * np.exp(-((x[0] - 0.3) ** 2 + (x[1] - 0.6) ** 2) * 1e4)
            ),
            (1 - np.cos(3)) / 3 + 1e-8 * np.pi,
        ),
    ],
)
def test_the_doubt_of_the_integral_covers_its_error_on_every_level(datum, exact):
    domain, memory = amfem.Domain(box(2, 1)), None
    for _ in range(6):
        sampler, mesh = Sampler(domain, 8, memory), state_of(domain).mesh
        table = sampler.in_cells(sampler.share_cells("f", datum)[0]).table
        sizes = mesh.geometry.volumes * (np.arange(len(mesh.cells)) < mesh.num_owned)
        doubt = COMM.allreduce(sizes @ table.everywhere(table.missed.mean))
        assert abs(COMM.allreduce(sizes @ table.means) - exact) <= doubt + 1e-14
        coarse, domain = domain, amfem.refine(domain)
        memory = sampler.memory.moved(state_of(coarse), state_of(domain))
    assert doubt < 1e-5


def test_only_the_cells_in_which_a_datum_varies_hold_many_values():
    domain = amfem.Domain(box(2, 8)).tag_cells(lens=lambda x: (x[0] < 0.25) & (x[1] < 0.25))
    sampler = Sampler(domain, 8)
    data = {"lens": lambda x: 1 + x[0], ...: lambda x: np.where(x[0] < 0.5, 1.0, 2.0)}
    table = sampler.in_cells(sampler.share_cells("K", data)[0]).table
    assert COMM.allreduce((table.varying < state_of(domain).mesh.num_owned).sum()) == 8
