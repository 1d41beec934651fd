"""Coils, walls, solvers, files and bad input."""

from dataclasses import replace

import magnetic_support as cases
import numpy as np
import pytest
from bent import onto_sphere, straight_ring
from hodge_support import slow
from magnetic_support import CM, MU_0, grid, within

import dolfinx_amfem as amfem
from dolfinx_amfem import Coil, Energy, Inductance, Magnetostatics
from dolfinx_amfem.problems.magnetics import potentials


def once(problem, domain, goal):
    return amfem.adapt(problem, domain, goal=goal, max_levels=1, verbose=False)


def square_ring(axis=(-3, -2, -1, 0, 1, 2, 3)):
    """A coil from wall to wall along z, with a whole section, a plane and a part of a section."""
    domain = grid(axis, axis, [0, 0.5, 1])
    return domain.tag_cells(ring=lambda x: abs(abs(x[:2]).max(axis=0) / CM - 1.5) < 0.5).tag_facets(
        cut=lambda x: (x[1] == 0) & (x[0] >= 0),
        plane=lambda x: x[1] == 0,
        part=lambda x: (x[1] == 0) & (x[0] >= 0) & (x[2] < 0.6 * CM),
    )


def solenoid(cut="cut", direction=(0, 1, 0)):
    coil = Coil("ring", cut=cut, direction=direction, current=2, turns=5)
    return Magnetostatics(coils={"coil": coil}, tangential_h={"zmin": 0.0, "zmax": 0.0})


def test_a_closed_coil_and_its_quarter_have_the_field_of_a_long_solenoid():
    problem, found = solenoid(), []
    for domain in (square_ring(), square_ring(range(4))):
        result = once(problem, domain, Inductance("coil"))
        H = result.solution.h_at(CM * np.array([[0.3, 0.4, 0.6], [2.7, 2.6, 0.3]]))
        assert pytest.approx(np.array([[0, 0, 10 / CM], [0, 0, 0]]), abs=0.1 / CM) == H
        assert result.solution.b_at([CM / 3] * 3)[0, 2] == pytest.approx(MU_0 * 10 / CM, rel=0.01)
        assert "no magnetomotive force" in result.assumptions[-1]
        found.append(result.goal.value)
    assert found[0] == pytest.approx(4 * found[1], rel=0.02)


def test_walls_with_different_fields_hold_a_current_between_them():
    walls = {"ymin": (3.0, 0), "ymax": (1.0, 0), "xmin": 0.0, "xmax": 0.0}
    problem = Magnetostatics(current_density=2 / CM, tangential_h=walls)
    H = amfem.solve(problem, grid(2, 1)).h_at([[0.3 * CM, 0.25 * CM]])
    assert pytest.approx(np.array([[2.5, 0]]), abs=1e-9) == H


def test_an_applied_field_keeps_its_mmf_between_separate_walls():
    problem = Magnetostatics(permeability=5, tangential_h=dict.fromkeys(["xmin", "xmax"], (7.0, 0)))
    result = amfem.adapt(problem, grid(3, 2), rtol=1e-6, verbose=False)
    assert result.solution.b_at([[CM, CM]]) / MU_0 == pytest.approx(np.array([[35, 0]]), abs=1e-9)
    assert len(result.history) == 1


def test_no_flux_leaves_a_wall_that_stands_alone():
    problem = Magnetostatics(remanence=lambda x: x[:2], tangential_h={"inner": 0.0, "outer": 0.0})
    result = amfem.adapt(problem, straight_ring(), max_levels=1, verbose=False)
    assert abs(result.solution.b_at([[1.2, 0.1]])).max() < 0.1
    assert "stands alone" in "".join(result.assumptions)


def test_no_source_gives_no_field():
    result = amfem.adapt(Magnetostatics(), grid(1, 1), goal=Energy(), rtol=1e-3, verbose=False)
    assert result.converged
    assert result.goal.lower == result.goal.upper == 0


@slow
def test_the_iteration_is_short_and_agrees_with_the_factors():
    problem, domain, *_ = cases.gapped_core(1e6)
    direct, cg = (amfem.solve(problem, domain, method=method) for method in ("direct", "cg"))
    assert cg.b.x.array == pytest.approx(direct.b.x.array, abs=1e-5 * MU_0 * CM)
    result = amfem.adapt(problem, domain, method="cg", max_dofs=15_000, verbose=False)
    assert max(record.iterations for record in result.history) <= 40


def test_a_failed_iteration_gives_way(monkeypatch):
    problem, domain, *_ = cases.iron_cube()
    expected = amfem.solve(problem, domain).norm()
    monkeypatch.setattr(potentials, "_SMALL", 0)
    monkeypatch.setattr(potentials, "_MAX_ITERATIONS", 1)
    assert amfem.solve(problem, domain).norm() == pytest.approx(expected)
    with pytest.raises(RuntimeError, match="by 'cg'"):
        amfem.solve(problem, domain, method="cg")


@slow
def test_a_resumed_run_keeps_its_winding_and_is_written_and_drawn(folder):
    problem, domain = solenoid(), square_ring(range(4))
    options = {"goal": Inductance("coil"), "verbose": False}
    whole = amfem.adapt(problem, domain, max_levels=3, **options)
    options["checkpoint"] = folder / "run"
    amfem.adapt(problem, domain, max_levels=3, **options)
    result = amfem.adapt(problem, domain, max_levels=3, **options)
    assert result.goal.value == pytest.approx(whole.goal.value, rel=1e-7)
    amfem.write(folder / "coil.pvd", result)
    amfem.plot.field(result, "b", folder / "b.png", cut=("y", 0.3 * CM))
    for name, value in [
        ("permeability", 2),
        ("remanence", (0, 0, 1)),
        ("normal_b", (0, 0, 1)),
        ("tangential_h", {"zmin": 0.0}),
        ("coils", solenoid(direction=(0, -1, 0)).coils),
    ]:
        with pytest.raises(ValueError, match=name):
            amfem.adapt(replace(problem, **{name: value}), domain, **options)


def bar():
    return grid(3, 3, 2).tag_cells(bar=within((1, 2), (1, 2), (0, 1)))


@pytest.mark.parametrize(
    ("make", "domain", "message"),
    [
        (
            lambda: Magnetostatics(current_density={"bar": (0, 0, 1)}),
            bar,
            r"leaks.*cell at \(0\.01",
        ),
        (lambda: Magnetostatics(coils={"a": Coil("bar")}), bar, "needs a cut"),
        (
            lambda: Magnetostatics(coils={"a": Coil("bar", cut="zmin", direction=(0, 0, 1))}),
            bar,
            "no way for a current",
        ),
        (lambda: solenoid("plane"), square_ring, "no way for a current"),
        (lambda: solenoid("part"), square_ring, "ends within its cells"),
        (lambda: solenoid("xmax"), square_ring, "no facet of the cut"),
        (lambda: solenoid(direction=(1, 0, 0)), square_ring, "along its cut"),
        (lambda: Magnetostatics(tangential_h={"xmin": 0.0, "ymin": (0, 0, 1)}), bar, "walls meet"),
        (lambda: Magnetostatics(current_density=1, tangential_h=0.0), straight_ring, "return"),
        (lambda: Magnetostatics(normal_b=(0, 0, 1)), straight_ring, "mesh needs 2"),
        (Magnetostatics, lambda: straight_ring().curve_boundary(inner=onto_sphere(1)), "bend"),
        (lambda: Magnetostatics(normal_b=1.0), None, "vector of a uniform field"),
        (lambda: Magnetostatics(permeability=MU_0), straight_ring, "It is relative"),
        (lambda: Magnetostatics(degree=11), straight_ring, "too high"),
        (lambda: Coil("bar", turns=0), None, "turns must be a positive"),
        (lambda: Coil("bar", direction=(0, 0, 0)), None, "direction must be"),
    ],
)
def test_bad_input_is_refused(make, domain, message):
    with pytest.raises(ValueError, match=message):
        amfem.solve(make(), domain())


def test_bad_goals_are_refused():
    with pytest.raises(ValueError, match=r"Unknown coil 'other'.*\['coil'\]"):
        amfem.adapt(solenoid(), None, goal=Inductance("coil", "other"))
    with pytest.raises(TypeError, match="must be Energy"):
        amfem.adapt(solenoid(), None, goal=amfem.FlowRate("zmin"))
