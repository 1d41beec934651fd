import json
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import (
    COMM,
    box,
    create_mesh,
    imbalance,
    integral,
    norm_squared,
    owned,
    owned_corners,
    random_arrays,
    random_mesh,
    shared_file,
    sides,
    spe10,
    with_element,
)

import dolfinx_amfem as amfem

dims = pytest.mark.parametrize("dim", [2, 3])
methods = pytest.mark.parametrize("method", ["hybrid", "saddle_point"])


@pytest.mark.parametrize(
    ("dim", "case"), [*((2, i) for i in range(6)), *((3, i) for i in range(4))]
)
def test_reference_values(dim, case):
    data = json.loads(shared_file("reference.json").read_text())["meshes"][dim - 2]
    expected, msh = data["values"][case], create_mesh(data["points"], data["cells"])
    problem = amfem.MixedPoisson(
        lambda x: 1 + 8 * x[0] ** 3 * x[1] - 3 * x[1] ** 2,
        family=expected.pop("family"),
        degree=expected.pop("degree"),
    )
    for method in ("hybrid", "saddle_point"):
        solution = amfem.solve(problem, msh, method=method)
        estimate = amfem.estimate(solution)
        found = {
            "dofs": solution.dofs,
            "flux_norm_squared": norm_squared(solution.flux),
            "potential_integral": integral(solution.potential * ufl.dx),
            "largest_indicator": COMM.allreduce(
                owned(estimate.eta_squared).max(initial=0), MPI.MAX
            ),
        }
        for term in ("jump", "curl", "oscillation"):
            found[term] = COMM.allreduce(owned(getattr(estimate, f"{term}_squared")).sum())
        assert found == pytest.approx(expected, rel=1e-8, abs=1e-20)
        assert estimate.eta**2 == pytest.approx(
            found["jump"] + found["curl"] + found["oscillation"]
        )


@dims
@methods
@pytest.mark.parametrize("name", ["RT1", "BDM1", "RT2"])
def test_linear_potential_on_a_rotated_domain(dim, method, name):
    rng = np.random.default_rng(dim)
    rotation, root = np.linalg.qr(rng.normal(size=(dim, dim)))[0], rng.normal(size=(dim, dim))
    K, slope = root @ root.T + np.eye(dim), rng.normal(size=dim)
    points, cells = random_arrays(dim, 3, 1)
    sigma, expected, locators = -K @ slope, {}, {}
    for axis, side in np.ndindex(dim, 2):
        tag, direction = f"side{axis}{side}", rotation[:, axis]
        locators[tag] = lambda x, d=direction, side=side: np.isclose(d @ x[:dim], side)
        expected[tag] = (2 * side - 1) * sigma @ direction
    domain = amfem.Domain(create_mesh(points @ rotation.T, cells)).tag_boundary(**locators)
    for fixed in ("side00", "side11"):  # so that every side has scalar Neumann data once
        neumann = {tag: value for tag, value in expected.items() if tag != fixed}
        problem = amfem.MixedPoisson(0, K, lambda x: 2 + slope @ x[:dim], neumann)
        solution = amfem.solve(with_element(problem, name), domain, method=method)
        assert norm_squared(solution.flux - fem.Constant(domain.mesh, sigma)) < 1e-20
        assert amfem.estimate(solution).eta < 1e-10
        assert {tag: solution.flow_rate(tag) for tag in expected} == pytest.approx(expected)


@dims
@pytest.mark.parametrize("name", ["RT1", "RT2"])
def test_multigrid_agrees_with_the_saddle_point(dim, name):
    domain = sides(random_mesh(dim, {2: 14, 3: 3}[dim], 0))
    domain = amfem.refine(domain if dim == 3 else amfem.refine(domain))
    K = lambda x: 1 + 50 * x[1] ** 2  # noqa: E731
    problem = amfem.MixedPoisson(lambda x: x[0] * x[1], K, {"left": lambda x: x[1]}, 0.3)
    problem = with_element(problem, name)
    fast, plain = (amfem.solve(problem, domain, method=m) for m in ("hybrid", "saddle_point"))
    assert 5 < fast.iterations < 60
    assert norm_squared(fast.flux - plain.flux) < 1e-18 * norm_squared(plain.flux)
    assert norm_squared(fast.potential - plain.potential) < 1e-18 * norm_squared(plain.potential)
    x = ufl.SpatialCoordinate(domain.mesh)
    assert max(imbalance(solution, x[0] * x[1]) for solution in (fast, plain)) < 1e-9


def test_degree_four_holds_a_quartic_potential():
    def u(x):
        return x[0] ** 4 - x[0] * x[1] ** 3

    problem = amfem.MixedPoisson(lambda x: -ufl.div(ufl.grad(u(x))), dirichlet=u, degree=4)
    solution = amfem.solve(problem, random_mesh(2, 2, 0))
    assert (
        norm_squared(solution.flux + ufl.grad(u(ufl.SpatialCoordinate(solution.domain.mesh))))
        < 1e-20
    )
    assert amfem.estimate(solution).eta < 1e-9


@methods
def test_spe10_on_its_native_grid(method):
    solution = amfem.solve(*spe10(), method=method)
    assert solution.flow_rate("outlet") == pytest.approx(43.44125185, rel=1e-8)
    assert solution.flow_rate("inlet") == pytest.approx(-43.44125185, rel=1e-8)
    assert imbalance(solution) < 1e-9


@methods
@pytest.mark.parametrize(("dim", "n"), [(2, 6), (2, 48), (3, 4)])
def test_si_units_give_the_same_answer(method, dim, n):
    points, cells = random_arrays(dim, n, 4)

    def run(length, offset, k, base, drop):
        domain = amfem.Domain(create_mesh(offset + length * points, cells))
        domain = domain.tag_boundary(
            left=lambda x: x[0] < offset + 1e-6 * length,
            right=lambda x: x[0] > offset + (1 - 1e-6) * length,
        ).tag_cells(clay=lambda x: x[0] + x[1] < 2 * offset + 0.77 * length)
        dirichlet = {"left": base + drop, "right": base}
        problem = amfem.MixedPoisson(0, {"clay": 1e-4 * k, ...: k}, dirichlet, 0)
        solution = amfem.solve(problem, domain, method=method)
        assert imbalance(solution) < 1e-9
        estimate, scale = amfem.estimate(solution), k * length ** (dim - 2)
        marked = amfem.mark_dorfler(estimate.eta_squared, 0.7)
        marked = np.concatenate(COMM.allgather(domain.mesh.topology.original_cell_index[marked]))
        return (
            solution.flow_rate("right") / (scale * drop),
            estimate.eta / scale**0.5 / drop,
            marked,
        )

    plain, si = run(1, 0, 1, 0, 1), run(3e3, 1e6, 1e-15, 2e7, 1e5)
    assert si[:2] == pytest.approx(plain[:2], rel=1e-8)
    assert sorted(si[2]) == sorted(plain[2])


@methods
@pytest.mark.parametrize("n", [3, 40])
def test_components_with_and_without_dirichlet_boundary(method, n):
    points, cells = random_arrays(2, n, 0)
    points = np.vstack([points + np.array([2 * i, 0]) for i in range(3)])
    cells = np.vstack([cells + i * len(points) // 3 for i in range(3)])
    domain = amfem.Domain(create_mesh(points, cells)).tag_boundary(first=lambda x: x[0] < 1.5)
    problem = amfem.MixedPoisson(
        -2, 1, {"first": lambda x: x[0] ** 2}, lambda x: [-2 * x[0], 0], "RT", 2
    )
    solution = amfem.solve(problem, domain, method=method)
    x = ufl.SpatialCoordinate(domain.mesh)
    assert norm_squared(solution.flux + ufl.grad(x[0] ** 2)) < 1e-16
    means = [
        integral(
            ufl.conditional(abs(x[0] - fem.Constant(domain.mesh, c)) < 1, solution.potential, 0)
            * ufl.dx
        )
        for c in (0.5, 2.5, 4.5)
    ]
    assert means == pytest.approx([1 / 3, 0, 0], abs=1e-9)


def test_pure_flux_data_that_balances_only_up_to_quadrature():
    problem = amfem.MixedPoisson(lambda x: np.cos(3 * np.pi * x[0]) * np.exp(x[1]), neumann=0)
    solution = amfem.solve(problem, random_mesh(2, 2, 1))
    assert abs(integral(ufl.div(solution.flux) * ufl.dx)) < 1e-13


@methods
@pytest.mark.parametrize("n", [2, 48])
def test_no_flow_at_all(method, n):
    for level in (0.0, 7.3):
        solution = amfem.solve(amfem.MixedPoisson(dirichlet=level), box(2, n), method=method)
        assert norm_squared(solution.flux) < 1e-20
        assert integral(solution.potential * ufl.dx) == pytest.approx(level)


def test_petsc_options_reach_the_solver():
    problem, msh = amfem.MixedPoisson(1.0), box(2, 20)
    exact = norm_squared(amfem.solve(problem, msh).flux)
    for method, options in [
        ("hybrid", {"pc_type": "gamg"}),
        ("saddle_point", {"ksp_type": "minres", "pc_type": "none"}),
    ]:
        solution = amfem.solve(problem, msh, method=method, petsc_options=options)
        assert solution.iterations > 5
        assert norm_squared(solution.flux) == pytest.approx(exact, rel=1e-8)
    loose = amfem.solve(problem, msh, petsc_options={"pc_type": "jacobi", "ksp_rtol": 0.1})
    assert imbalance(loose, 1.0) > 1e-4
    with pytest.warns(UserWarning, match="ksp_tpye"):
        amfem.solve(problem, msh, petsc_options={"ksp_tpye": "cg"})


def test_stalled_multigrid_falls_back_on_cholesky(monkeypatch):
    monkeypatch.setattr("dolfinx_amfem.fem.multigrid.regions._CONTRAST", np.inf)
    msh = mesh.create_rectangle(COMM, [[0, 0], [1, 1]], [60, 60])
    K = fem.Function(fem.functionspace(msh, ("DG", 0)))
    K.x.array[:] = 10 ** np.random.default_rng(COMM.rank).uniform(-7, 7, len(K.x.array))
    problem, domain = amfem.MixedPoisson(0, K, {"left": 1, "right": 0}, 0), sides(msh)
    fast, plain = (amfem.solve(problem, domain, method=m) for m in ("hybrid", "saddle_point"))
    # In 2D multigrid gets 45 iterations, the cost of a factorisation. Only the fallback adds more.
    assert fast.iterations > 45
    assert fast.flow_rate("right") == pytest.approx(plain.flow_rate("right"), rel=1e-7)
    assert imbalance(fast) < 1e-9


@pytest.mark.parametrize("ghost_mode", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
def test_a_bare_mesh_keeps_its_cells(ghost_mode):
    msh = box(2, 4, ghost_mode=ghost_mode)
    solution = amfem.solve(replace(amfem.MixedPoisson(1.0), degree=2), msh)
    np.testing.assert_allclose(
        *(owned_corners(m).mean(axis=1) for m in (msh, solution.domain.mesh))
    )
    has_ghosts = COMM.size == 1 or ghost_mode == mesh.GhostMode.shared_facet
    assert (solution.flux.function_space.mesh is msh) == has_ghosts
    assert (
        integral(ufl.jump(solution.flux, ufl.FacetNormal(solution.domain.mesh)) ** 2 * ufl.dS)
        < 1e-25
    )
