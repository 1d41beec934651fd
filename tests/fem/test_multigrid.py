"""The tuned parts of multigrid, against PETSc's own matrices and smoother."""

import signal
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import pytest
from support import COMM, create_mesh, flux_error, random_arrays

import dolfinx_amfem as amfem
from dolfinx_amfem.fem.linear import LinearSolver
from dolfinx_amfem.fem.multigrid.smoother import Smoother
from dolfinx_amfem.problems.hodge.algebra import times
from dolfinx_amfem.problems.poisson.assembly import discretise
from dolfinx_amfem.problems.poisson.solvers import condensation
from dolfinx_amfem.problems.poisson.solvers.preconditioner import trace_multigrid
from dolfinx_amfem.problems.poisson.solvers.trace_system import TraceSystem

elements = pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 2), (3, 1), (3, 2)])


def ground(dim, degree, n=4):
    """A thin, shaken checkerboard in SI units, far from the origin."""
    points, cells = random_arrays(dim, n, dim)
    size = np.array([*[900.0] * (dim - 1), 30])
    unit = lambda x: (x[:dim] - 4e5) / size[:, None]  # noqa: E731
    domain = amfem.Domain(create_mesh(points * size + 4e5, cells))
    domain = domain.tag_cells(sand=lambda x: (unit(x) > 0.5).sum(axis=0) % 2 == 0)
    domain = domain.tag_boundary(
        river=lambda x: unit(x)[0] < 1e-6, lake=lambda x: unit(x)[-1] > 1 - 1e-6
    )
    problem = amfem.MixedPoisson(
        0, {"sand": 1e-9, ...: 1e-13}, {"river": 2e5}, 0, robin={"lake": (1e-12, 1e5)}
    )
    return replace(problem, degree=degree), domain


def cycle_of(stack, problem, domain, is_assembled=False):
    return trace_multigrid(stack, TraceSystem(discretise(problem, domain)[0]), is_assembled)


def noise(matrix, seed):
    size = matrix.getLocalSize()[1]
    return np.random.default_rng([seed, COMM.rank]).normal(size=size)


def agree(a, b):
    return COMM.allreduce(((a - b) ** 2).sum()) < 1e-24 * COMM.allreduce((b**2).sum())


@elements
def test_the_shells_multiply_as_the_assembled_matrices(dim, degree):
    problem, domain = ground(dim, degree)
    with ExitStack() as stack:
        cycles = [cycle_of(stack, problem, domain, flag) for flag in (False, True)]
        for shell, rows in zip(
            *((c.operators[0], c._interpolations[0]) for c in cycles), strict=True
        ):
            x = noise(rows, 0)
            assert agree(times(shell, x), times(rows, x))


@elements
@pytest.mark.parametrize("slots", [1, 16])
def test_the_matrix_on_p1_is_galerkins(dim, degree, slots, monkeypatch):
    monkeypatch.setitem(condensation._ENTRIES, dim, slots)  # one is too few for the table
    problem, domain = ground(dim, degree)
    with ExitStack() as stack:
        cycle = cycle_of(stack, problem, domain)
        (fine, coarse), interpolation = cycle.operators[:2], cycle._interpolations[0]
        assert coarse.getSize()[0] > 5**dim  # the regions have unknowns of their own
        x = noise(coarse, 1)
        product = times(interpolation, times(fine, times(interpolation, x)), transposed=True)
        assert agree(times(coarse, x), product)


@elements
def test_the_cycle_is_symmetric_and_positive(dim, degree):
    with ExitStack() as stack:
        cycle = cycle_of(stack, *ground(dim, degree, n=6))
        matrix = cycle.operators[0]
        solver = LinearSolver(stack, matrix, {"ksp_type": "preonly"} | cycle.options(), {})
        cycle.attach(solver.ksp.getPC())
        loads = np.array([times(matrix, noise(matrix, seed)) for seed in range(3)])
        gram = COMM.allreduce(loads @ np.array([solver.solve(load) for load in loads]).T)
    assert gram == pytest.approx(gram.T, rel=0, abs=1e-10 * gram.max())
    assert np.linalg.eigvalsh(gram).min() > 0


@elements
@pytest.mark.parametrize(
    "smoother", [{}, {"mg_levels_pc_type": "sor", "pc_mg_galerkin": "both"}], ids=["ours", "plain"]
)
def test_either_smoother_gives_the_flux_of_the_saddle_point(dim, degree, smoother):
    problem, domain = ground(dim, degree)
    plain = amfem.solve(problem, domain, method="saddle_point")
    found = amfem.solve(problem, domain, petsc_options={"pc_type": "mg"} | smoother)
    size = flux_error(plain, lambda x: 2 * plain.flux, 2 * degree)
    assert flux_error(found, lambda x: plain.flux, 2 * degree) < 1e-7 * size


def test_ctrl_c_within_the_cycle_arrives_after_the_solve(monkeypatch):
    def interrupted(*arguments, smooth=Smoother._before):
        signal.raise_signal(signal.SIGINT)
        smooth(*arguments)

    monkeypatch.setattr(Smoother, "_before", interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            amfem.solve(*ground(2, 1), petsc_options={"pc_type": "mg"})
    finally:
        assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
