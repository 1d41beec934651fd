"""Sweeps that keep more results than MPI has communicators for."""

import copy
import gc
import weakref
from contextlib import contextmanager, suppress
from dataclasses import FrozenInstanceError, replace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from support import COMM, box, integral, owned, sides

import dolfinx_amfem as amfem
from dolfinx_amfem.adaptive import shelf


@contextmanager
def communicators_left(count):
    gc.collect()
    held = []
    try:
        with suppress(MPI.Exception):
            while len(held) < 5000:
                held.append(MPI.COMM_SELF.Dup())
        if len(held) == 5000:
            pytest.skip("this MPI has communicators to spare")
        for _ in range(count):
            held.pop().Free()
        yield
    finally:
        for comm in held:
            comm.Free()


def drop(size):
    """With this drop the flow rate lies between size and 2 size."""
    return amfem.MixedPoisson(0, lambda x: 1 + x[0] * x[1], {"left": size, "right": 0}, 0)


def sweep_and_check(count):
    domain = sides(box(2, 2))
    results = [amfem.adapt(drop(i + 1), domain, max_levels=2, verbose=False) for i in range(count)]
    fresh = amfem.adapt(drop(1), domain, max_levels=2, verbose=False)
    rate, bounds = (
        fresh.solution.flow_rate("right"),
        amfem.flow_rate_bounds(fresh.solution, "right"),
    )
    for size, result in enumerate(results, 1):
        if COMM.rank == 0:  # numbers are there for one rank alone
            assert result.estimate.eta == pytest.approx(size * fresh.estimate.eta)
            assert f"{result.solution.dofs} unknowns" in repr(result)
        assert result.solution.flow_rate("right") == pytest.approx(size * rate)
    for size in (1, count // 2, count):
        solution, estimate = results[size - 1].solution, results[size - 1].estimate
        squares = estimate.eta_squared
        assert COMM.allreduce(owned(squares).sum()) == pytest.approx(estimate.eta**2)
        assert squares.function_space.mesh is solution.domain.mesh
        assert amfem.flow_rate_bounds(solution, "right") == pytest.approx(size * np.array(bounds))
        assert integral(solution.flux[0] * ufl.dx) == pytest.approx(size * rate)
        finer = amfem.transfer(solution.flux, amfem.refine(solution.domain))
        assert integral(finer[0] * ufl.dx) == pytest.approx(size * rate)


@pytest.fixture
def shortage(monkeypatch):
    """As it is after some hundred results, but sooner."""
    monkeypatch.setattr(shelf, "_RESERVE", 80)
    monkeypatch.setattr(shelf, "_IN_USE", 4)
    with communicators_left(200):
        yield


def test_more_results_than_there_are_communicators_for(shortage):
    sweep_and_check(30)


@pytest.mark.slow
def test_500_results():
    sweep_and_check(500)


def test_solutions_on_meshes_of_their_own(shortage):
    solutions = [amfem.solve(drop(1), sides(box(2, 1)))]
    kept, rate = solutions[0].flux, solutions[0].flow_rate("right")
    solutions += [amfem.solve(drop(1), sides(box(2, 1))) for _ in range(20)]
    assert [s.flow_rate("right") for s in solutions] == pytest.approx([rate] * 21)
    assert solutions[0].flux is kept
    assert solutions[0].domain.mesh is kept.function_space.mesh


def test_beyond_that_the_error_names_the_cause():
    domain, kept = amfem.Domain(box(2, 2)), []
    with communicators_left(100), pytest.raises(RuntimeError, match="out of communicators"):
        for _ in range(100):
            kept.append(amfem.solve(amfem.MixedPoisson(1.0), amfem.refine(domain)).flux)


def store_all(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(shelf, "_IN_USE", 1)
        patch.setattr(shelf, "has_spare", lambda *_: False)
        newest = amfem.solve(drop(1), sides(box(2, 1)))  # noqa: F841
        shelf.make_room(COMM)
    gc.collect()


@pytest.mark.parametrize(
    "options", [{}, {"estimator": "guaranteed"}, {"goal": amfem.MeanPotential("right")}]
)
def test_a_stored_result_frees_its_mesh_and_stays_an_ordinary_dataclass(monkeypatch, options):
    monkeypatch.setattr(shelf, "_awake", {})
    problem = amfem.MixedPoisson(1.0, dirichlet={"left": 3e7}, neumann=0)
    result = amfem.adapt(problem, sides(box(2, 2)), max_levels=2, verbose=False, **options)
    solution, estimate = result.solution, result.estimate
    kind, mesh = type(estimate), weakref.ref(solution.domain.mesh)
    potential = solution.potential_at([[0.5, 0.5]])
    store_all(monkeypatch)
    assert mesh() is None
    assert type(solution) is amfem.Solution
    assert type(estimate) is kind
    with pytest.raises(FrozenInstanceError):
        solution.flux = None
    for same in (copy.copy(solution), replace(solution), solution):
        assert same.flow_rate("left") == pytest.approx(1)
        assert same.potential_at([[0.5, 0.5]]) == potential
    squares = replace(estimate).eta_squared
    assert COMM.allreduce(owned(squares).sum()) == pytest.approx(estimate.eta**2)
