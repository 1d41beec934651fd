"""The degree that the loop chooses, and its hint to a run that was given none."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from support import box, sides

import dolfinx_amfem as amfem
from dolfinx_amfem import FlowRate, MixedPoisson
from dolfinx_amfem.mesh.domain import state_of
from dolfinx_amfem.problems.poisson.elements import Elements

LEAKY = MixedPoisson(0, 1, {"left": 1}, 0, degree="auto", reaction=25)
FLOW = -5 * np.tanh(5)


def degrees(problem, domain, **options):
    run = list(amfem.levels(problem, domain, verbose=False, **options))
    return [level.solution.problem.degree for level in run], run[-1]


@pytest.mark.parametrize(
    ("options", "degree"), [({"rtol": 1e-2}, 2), ({"rtol": 1e-5}, 3), ({"tol": 5e-5}, 3)]
)
def test_the_digits_choose_the_degree(options, degree):
    found, result = degrees(LEAKY, sides(box(2, 2)), goal=FlowRate("left"), **options)
    assert set(found) == {degree}
    assert result.converged
    assert result.goal.lower < FLOW < result.goal.upper
    assert str(result).startswith(f"RT{degree}, converged")
    assert LEAKY.degree == "auto"


@pytest.mark.parametrize(("rtol", "degree"), [(1e-2, 1), (1e-5, 3)])
def test_a_large_mesh_starts_low_and_is_not_refined_in_vain(rtol, degree):
    assert degrees(LEAKY, sides(box(2, 60)), goal=FlowRate("left"), rtol=rtol)[0] == [degree]


@pytest.mark.slow
def test_a_smooth_solution_earns_a_higher_degree_in_3d():
    found, result = degrees(LEAKY, sides(box(3, 2)), goal=FlowRate("left"), max_levels=7)
    assert found == sorted(found)
    assert found[0] == 2 < found[-1]
    assert result.goal.lower < FLOW < result.goal.upper


def test_the_degree_leaves_room_to_refine_within_max_dofs():
    with pytest.warns(RuntimeWarning, match="max_dofs"):
        found, result = degrees(LEAKY, sides(box(2, 8)), rtol=1e-9, max_dofs=4_000)
    assert set(found) == {2}
    assert result.solution.dofs <= 1.25 * 4_000


def test_a_checkpoint_goes_on_at_its_degree(folder):
    domain, options = sides(box(2, 2)), {"goal": FlowRate("left"), "checkpoint": folder}
    assert degrees(LEAKY, domain, rtol=1e-5, **options)[0][-1] == 3
    assert degrees(LEAKY, domain, rtol=1e-2, **options)[0] == [3]
    with pytest.raises(ValueError, match="differs in its element"):
        degrees(replace(LEAKY, degree=3), domain, rtol=1e-2, **options)


def test_one_solve_has_degree_2():
    assert amfem.solve(LEAKY, sides(box(2, 2))).problem.degree == 2


@pytest.mark.parametrize("family", ["RT", "BDM"])
@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 4), (3, 1), (3, 3)])
def test_unknowns_are_counted_as_basix_does(family, dim, degree):
    mesh, elements = state_of(amfem.Domain(box(dim, 2))).mesh, Elements(family, degree, dim)
    on_facet, inside = (elements.flux.num_entity_dofs[d][0] for d in (-2, -1))
    inside = (inside + elements.potential.dim) * mesh.cell_map.size_global
    assert elements.count(mesh) == inside + on_facet * mesh.facet_map.size_global


@pytest.mark.parametrize(
    ("given", "rtol", "hints"), [({}, 1e-3, 1), ({}, 0.1, 0), ({"degree": 1}, 1e-3, 0)]
)
def test_a_run_without_a_degree_is_told_once_and_early(given, rtol, hints):
    problem = replace(MixedPoisson(**given), source=1)
    assert problem.degree == 1
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for level in amfem.levels(problem, box(2, 8), rtol=rtol, verbose=False):
            if level.solution.dofs > 15_000:
                break
    assert [w.filename for w in caught if 'degree="auto"' in str(w.message)] == [__file__] * hints
