"""What a run conserves, reuses and forgets."""

import gc
import weakref

import numpy as np
import pytest
import ufl
from in_time import cells, evolve, heated_plate, imbalance, square
from support import integral

import dolfinx_amfem as amfem
from dolfinx_amfem.problems.poisson.solvers.hybrid import HybridSolver


@pytest.mark.parametrize("is_rough", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_closed_body_keeps_its_heat_while_the_mesh_comes_and_goes(is_rough):
    def storage(x):
        return 1 + 1.0 * (x[0] + x[1] / 3 > 0.4) if is_rough else 1 + x[0]

    domain = square(4).tag_cells(hot=lambda x: (x[0] <= 0.25) & (x[1] <= 0.25))
    problem, sizes = amfem.MixedPoisson(neumann=0.0, degree=2), []
    for result in evolve(
        problem, domain, [0, 1e-3, 0.1, 30], storage, {"hot": 316, ...: 300}, 3e-2
    ):
        sizes.append(cells(result))
        assert abs(result.stored) < 1e-10
        if not is_rough:
            x, u = ufl.SpatialCoordinate(result.domain.mesh), result.solution.potential
            assert integral(storage(x) * (u - 300) * ufl.dx) == pytest.approx(1.125, rel=1e-10)
    final = 1 / (2 - 0.7 / 3) if is_rough else 1.125 / 1.5
    assert result.solution.potential_at([(0.9, 0.9)]) - 300 == pytest.approx(final, rel=3e-2)
    assert is_rough or sizes[-1] == 32 < sizes[0] / 4


@pytest.mark.slow
def test_a_periodic_cell_is_coarsened_and_saved_across_its_sides(folder):
    def exact(x, t):
        return np.exp(-4 * np.pi**2 * t) * np.cos(2 * np.pi * x[0] - 1)

    def run(times):
        domain = amfem.Domain.from_grid(np.linspace(0, 1, 5), [0, 0.1]).make_periodic([1, 0])
        problem = amfem.MixedPoisson(neumann=0.0, degree=2)
        return evolve(problem, domain, times, 1, lambda x: exact(x, 0), 3e-3, checkpoint=folder)

    list(run([0, 0.02]))
    early, late = run([0, 0.02, 1])
    points = np.column_stack([np.linspace(0, 1, 30), np.full(30, 0.03)])
    assert early.solution.potential_at(points) == pytest.approx(exact(points.T, 0.02), abs=2e-3)
    assert cells(late) == 8 < cells(early) and abs(late.stored) < 1e-12


def test_a_run_may_start_from_a_steady_solution_or_from_the_result_of_another():
    problem = amfem.MixedPoisson(2.0, dirichlet={"xmin": 5, "xmax": 5}, neumann=0.0, degree=2)
    start = amfem.adapt(problem, square(), rtol=3e-2, verbose=False).solution
    for _ in range(2):
        (result,) = evolve(problem, start.domain, [0, 0.1], initial=start.postprocessed_potential())
        start = result.solution
        assert start.potential_at([(0.5, 0.3)]) - 5 == pytest.approx(0.25, rel=1e-2)
    assert any("error in time" in line for line in amfem.error_bound(start).assumptions)


def test_flows_are_summed_by_tag():
    domain = square().tag_facets(middle=lambda x: x[0] == 0.5, both=lambda x: x[0] % 1 == 0)
    problem = amfem.MixedPoisson(
        2.0, reaction=1, neumann={"xmin": -3, ...: 0}, total_flow={"xmax": 0.5}, degree=2
    )
    (result,) = evolve(problem, domain, [1, 3])
    flows = [result.cumulative_flow(tag) for tag in ("xmin", "xmax", "ymin")]
    assert flows == pytest.approx([-6, 1, 0]) and result.supplied == pytest.approx(4)
    assert result.stored == pytest.approx(4.5 * (1 - np.exp(-2)), rel=1e-2)
    assert imbalance(result) < 1e-10
    with pytest.raises(ValueError, match="interior facets"):
        result.cumulative_flow("middle")
    with pytest.raises(ValueError, match="Unknown facet tag"):
        result.cumulative_flow("nowhere")


def test_equal_steps_on_one_mesh_share_an_operator_and_other_solves_may_come_between(monkeypatch):
    made, set_up = [], HybridSolver.__init__
    monkeypatch.setattr(HybridSolver, "__init__", lambda *a: made.append(1) or set_up(*a))

    def problem(t):
        return amfem.MixedPoisson(lambda x: t + 0 * x[0], neumann=0.0)

    for result in evolve(problem, square(), np.linspace(0.1, 0.7, 21)):
        if result.index == 3:
            amfem.solve(amfem.MixedPoisson(1.0), square(), petsc_options={"pc_type": "jacobi"})
    assert result.stored == pytest.approx(0.24) and len(made) == 2


def test_a_run_holds_no_earlier_mesh():
    run, meshes = heated_plate(), []
    for _ in range(4):
        meshes.append(weakref.ref(next(run).domain.mesh))
    gc.collect()
    assert meshes[0]() is meshes[1]() is None
