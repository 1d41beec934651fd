"""The default method takes the quicker solver, and finishes wherever one of them does."""

import numpy as np
import pytest
from dolfinx import mesh
from hodge_support import domain_of, slow, voxels
from support import COMM, box, norm_squared

import dolfinx_amfem as amfem
from dolfinx_amfem import HodgeLaplacian
from dolfinx_amfem.fem.linear import SolveError
from dolfinx_amfem.problems.hodge import solving
from dolfinx_amfem.problems.hodge.solvers import choice


def current(x):
    return 1 + x[1] * x[2], x[0] ** 2 - x[1], x[0] * x[2]


@pytest.fixture
def tried(monkeypatch):
    """The solvers that were set up, each with the iterations that it took."""
    solvers, find = [], solving.find_harmonic_forms
    monkeypatch.setattr(choice, "_SMALL", 0)
    monkeypatch.setattr(choice, "_SMALL_FOR_SPLIT", 0)
    monkeypatch.setattr(
        solving, "find_harmonic_forms", lambda s, b: (solvers.append(s), find(s, b))
    )
    return solvers


def names(solvers):
    return [type(solver).__name__ for solver in solvers]


def test_an_iteration_that_a_thin_layer_slows_gives_way(tried):
    msh = box(3, 8)
    z = msh.geometry.x[:, 2]
    z[z > 0.51] -= 1 / 8 - 1e-4
    solution = amfem.solve(HodgeLaplacian(1, current), msh)
    assert names(tried) == ["SplitSolver", "DirectSolver"]
    assert tried[0].iterations < 80  # about what the factors cost here
    expected = amfem.solve(HodgeLaplacian(1, current), msh, method="minres")
    assert norm_squared(solution.u) == pytest.approx(norm_squared(expected.u), rel=1e-7)


def test_many_harmonic_forms_and_flat_cells_go_straight_to_the_factors(tried):
    cavities = domain_of(*voxels((11, 3, 3), (slice(1, None, 2), 1, 1)))
    solution = amfem.solve(HodgeLaplacian(1, current, essential=True), cavities)
    assert len(solution.harmonic_forms) == 5
    amfem.solve(HodgeLaplacian(1, current), mesh.create_box(COMM, [[0] * 3, [99, 99, 1]], [4] * 3))
    assert names(tried) == ["DirectSolver"] * 2


@slow
def test_a_boundary_layer_stays_with_the_iteration(tried):
    """It is five times as quick as the factors, though its cells are stretched 10⁴ times."""
    msh = box(3, 17)
    msh.geometry.x[:, 2] **= 4
    amfem.solve(HodgeLaplacian(1, current, essential=True), msh)
    assert names(tried) == ["SplitSolver"]


def test_the_default_goes_on_if_the_factors_fail(monkeypatch):
    def fail(*_):
        raise SolveError("no memory")

    problem, msh = HodgeLaplacian(1, (1, 0)), box(2, 4)
    expected = norm_squared(amfem.solve(problem, msh).u)
    monkeypatch.setattr(solving, "DirectSolver", fail)
    assert norm_squared(amfem.solve(problem, msh).u) == pytest.approx(expected, rel=1e-8)
    for options in ({"method": "direct"}, {"petsc_options": {"pc_type": "lu"}}):
        with pytest.raises(RuntimeError, match=r"no memory, by 'direct'.*method='split'"):
            amfem.solve(problem, msh, **options)


@slow
@pytest.mark.serial
def test_narrow_strips_in_a_large_box_are_factorised(tried):
    """The iteration takes hundreds of steps for each of their five harmonic forms."""
    gmsh = pytest.importorskip("gmsh")
    gmsh.initialize()
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        model, occ = gmsh.model, gmsh.model.occ
        air = occ.addBox(0, 0, -1000, 4000, 2000, 2000)
        strips = [(2, occ.addRectangle(500, 900 + 48 * i, 0, 3000, 30)) for i in range(5)]
        air, *strips = (parts[0] for parts in occ.fragment([(3, air)], strips)[1])
        occ.synchronize()
        model.addPhysicalGroup(3, [air[1]])
        model.addPhysicalGroup(2, [tag for _, tag in strips], name="strips")
        model.mesh.setSize(model.getEntities(0), 400)
        model.mesh.setSize(model.getBoundary(strips, recursive=True), 27)
        model.mesh.generate(3)
        domain = amfem.Domain.from_gmsh(model).cut("strips")
    finally:
        gmsh.finalize()
    solution = amfem.solve(HodgeLaplacian(1, np.eye(3)[0], essential=True), domain)
    assert solution.dofs > 30_000
    assert names(tried) == ["DirectSolver"]


def test_an_iteration_gives_way_from_within_slepc(monkeypatch, tried):
    problem, msh = amfem.HodgeEigenproblem(1, 2), box(2, 4)
    expected = amfem.solve(problem, msh).eigenvalues
    attempts = [choice.Attempt("split", 2), choice.Attempt("direct")]
    monkeypatch.setattr(solving, "default_attempts", lambda *_: attempts)
    np.testing.assert_allclose(amfem.solve(problem, msh).eigenvalues, expected)
    assert names(tried[1:]) == ["SplitSolver", "DirectSolver"]


@pytest.mark.filterwarnings("error")
def test_the_options_of_multigrid_reach_the_split_solver():
    problem, options = HodgeLaplacian(1, current), {"amg_pc_type": "jacobi"}
    usual, weak = (
        amfem.solve(problem, box(3, 6), method="split", petsc_options=o) for o in (None, options)
    )
    assert weak.iterations > usual.iterations
