"""Thin, anisotropic and heterogeneous problems, with the default settings."""

import numpy as np
import pytest
from dolfinx import fem
from support import (
    COMM,
    box,
    case,
    create_mesh,
    imbalance,
    owned_corners,
    random_arrays,
)

import dolfinx_amfem as amfem
from dolfinx_amfem import gallery

MULTIGRID = {"pc_type": "mg", "ksp_rtol": 1e-8}
slow, serial = pytest.mark.slow, pytest.mark.serial


@slow
@pytest.mark.parametrize(("name", "most"), [("strip", 1e-3), ("anisotropic_square", 5e-4)])
def test_needles_are_refined_across(name, most):
    result = amfem.adapt(*case(name, 2), max_dofs=2e4 if COMM.size > 1 else 6e4)
    error = (1 - result.solution.flow_rate("outlet") / getattr(gallery, name)().energy) ** 0.5
    assert error * result.solution.dofs / 8e4 < most
    assert imbalance(result.solution) < 1e-9


@slow
@serial
def test_the_anisotropic_cube():
    result = amfem.adapt(*case("anisotropic_cube"), max_dofs=6.4e4)
    bound = amfem.error_bound(result.solution).value
    assert bound < 0.35 * result.solution.norm()
    assert bound < result.estimate.eta < 5 * bound


@pytest.mark.parametrize(
    ("name", "degree", "dofs"),
    [
        ("strip", 2, 1e4),
        ("lognormal", 1, 4e4),
        *(
            pytest.param(*entry, marks=slow)
            for entry in [
                ("anisotropic_square", 1, 1e4),
                ("thin_aquifer", 1, 3e4),
                ("spe10", 1, 7e4),
            ]
        ),
        *(
            pytest.param(*entry, marks=[slow, serial])
            for entry in [
                ("anisotropic_cube", 1, 3e4),
                ("anisotropic_cube", 2, 6e4),
                ("spe9", 1, 1.7e5),
                ("spe10_slab", 1, 1e5),
            ]
        ),
    ],
)
def test_multigrid_does_not_care(name, degree, dofs):
    history = amfem.adapt(*case(name, degree), max_dofs=dofs, petsc_options=MULTIGRID).history
    assert max(record.iterations for record in history) <= 30


@pytest.mark.parametrize(
    ("dim", "degree"), [(2, 2), (3, 1), pytest.param(3, 2, marks=[slow, serial])]
)
def test_an_affine_map_changes_neither_the_estimate_nor_the_refinement(dim, degree):
    rng = np.random.default_rng(dim)
    points, cells = random_arrays(dim, 5 - dim, 3)
    root = rng.normal(size=(dim, dim))
    K = root @ root.T + 0.1 * np.eye(dim)

    def run(A):
        back, det = np.linalg.inv(A), abs(np.linalg.det(A))
        domain = amfem.Domain(create_mesh(points @ A.T, cells))
        domain = domain.tag_boundary(left=lambda x: (back @ x[:dim])[0] < 1e-9)
        domain = domain.tag_cells(clay=lambda x: (back @ x[:dim])[1] < 0.5)
        f = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 2)))
        f.interpolate(lambda x: (back @ x[:dim])[0] ** 2 / det)
        materials = {"clay": A @ A.T / det, ...: A @ K @ A.T / det}
        given = {"left": lambda x: (back @ x[:dim])[1] ** 3}
        problem = amfem.MixedPoisson(f, materials, given, A[:, 0] / det, degree=degree)
        return np.array(
            [(r.eta, r.cells) for r in amfem.adapt(problem, domain, max_levels=3).history]
        )

    stretch = np.diag([300, 1, 0.1][:dim]) @ np.linalg.qr(rng.normal(size=(dim, dim)))[0]
    # Medians of one cell may tie, so only the first refinement is the same to the cell.
    plain, mapped = run(np.eye(dim)), run(stretch)
    assert mapped[:2] == pytest.approx(plain[:2], rel=1e-6)
    assert mapped[2] == pytest.approx(plain[2], rel=0.05)


@pytest.mark.parametrize("degree", [1, 2])
def test_axisymmetry_does_not_draw_the_refinement_to_the_axis(degree):
    domain = amfem.Domain(box(2, 4)).tag_boundary(
        ring=lambda x: (x[1] > 1 - 1e-9) & (x[0] > 0.49), base=lambda x: x[1] < 1e-9
    )
    problem = amfem.MixedPoisson(
        0, lambda x: 2 * np.pi * x[0], {"ring": 1, "base": 0}, 0, degree=degree
    )
    shares = []
    for estimator in ("residual", "guaranteed"):
        result = amfem.adapt(problem, domain, max_dofs=1e4, estimator=estimator)
        is_near = owned_corners(result.domain.mesh)[..., 0].mean(axis=1) < 0.1
        shares.append(COMM.allreduce(is_near.sum()) / result.history[-1].cells)
    # The bound is within 5 % of the error here, so its mesh is the one to have.
    assert shares[0] < 1.25 * shares[1]


@slow
@serial
def test_spe9_lies_between_the_bounds():
    lower, upper = amfem.flow_rate_bounds(amfem.solve(*case("spe9")), "outlet")
    assert 0.93 * 25_613 < lower < 25_613
    assert 26_276 < upper < 1.03 * 26_276
