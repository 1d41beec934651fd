"""Resonances against dispersion relations, Bessel functions and published values."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from bent import ring
from hodge_support import domain_of, methods, slow, voxels
from scipy.optimize import brentq
from support import box, integral

import dolfinx_amfem as amfem
from dolfinx_amfem import CavityModes

LIGHT = 299_792_458.0


def hertz(eigenvalues):
    return LIGHT * np.sqrt(eigenvalues) / (2 * np.pi)


def rectangle(width=0.3, height=0.2, start=0.0):
    axes = start + np.linspace(0, width, 7), np.linspace(0, height, 5)
    return amfem.Domain.from_grid(*axes).tag_cells(left=lambda x: x[0] < start + width / 2)


@methods
def test_a_filled_rectangle_has_its_resonances_and_no_gradient(method):
    """The first gradient would be a second (1, 1)."""
    problem = CavityModes(5, permittivity=np.diag([2, 5]), permeability=3, degree=2)
    solution = amfem.solve(problem, rectangle(start=1e3), method=method)
    exact = sorted((i / 0.3) ** 2 / 15 + (j / 0.2) ** 2 / 6 for i in range(4) for j in range(4))
    assert solution.frequencies == pytest.approx(hertz(np.pi**2 * np.array(exact[1:6])), rel=2e-3)
    assert list(solution.numbers.values()) == list(solution.frequencies)
    E = solution.modes[0]
    assert integral((2 * E[0] ** 2 + 5 * E[1] ** 2) * ufl.dx) == pytest.approx(1)


def test_near_takes_the_nearest_in_frequency():
    domain, problem = rectangle(), CavityModes(12, permittivity=np.diag([1, 1.1]), degree=2)
    every = amfem.solve(problem, domain).frequencies
    between = 0.499 * every[0] + 0.501 * every[1]  # the square of the first is the nearer one
    for near, count in ((between, 1), (every[6], 3), (1.0, 2)):
        found = amfem.solve(replace(problem, count=count, near=near), domain).frequencies
        nearest = np.sort(every[np.argsort(abs(every - near))[:count]])
        assert found == pytest.approx(nearest, rel=1e-9)


def test_a_mesh_gives_all_its_resonances_and_no_more():
    domain = domain_of(*voxels((2, 2)))
    problem = CavityModes(7, permittivity=np.eye(2), degree=1)
    every = amfem.solve(amfem.HodgeEigenproblem(1, 8, essential=True), domain)
    assert amfem.solve(problem, domain).eigenvalues == pytest.approx(
        every.eigenvalues[every.is_coclosed]
    )
    with pytest.raises(ValueError, match="only 7 positive"):
        amfem.solve(replace(problem, count=8), domain)


@slow
def test_a_checkerboard_is_refined_resumed_and_drawn(folder):
    axis = np.linspace(-1, 1, 5)
    domain = amfem.Domain.from_grid(axis, axis).tag_cells(low=lambda x: x[0] * x[1] > 0)
    problem = CavityModes(4, permittivity={"low": 0.5}, degree=2)
    options = {"checkpoint": folder / "run", "verbose": False}
    amfem.adapt(problem, domain, max_levels=2, **options)
    result = amfem.adapt(problem, domain, max_dofs=8000, **options)
    known = [3.317548763, 3.36632416, 6.186389562, 13.92632333]
    errors = abs(result.solution.eigenvalues / known - 1)
    assert errors.max() < min(3e-5, result.estimate.eta**2)
    amfem.write(folder / "modes.pvd", result)
    amfem.plot.field(result, "mode_1", folder / "mode.png")
    for name, value in (("permittivity", 2.0), ("permeability", 2.0), ("near", 1e8)):
        with pytest.raises(ValueError, match=name):
            amfem.adapt(replace(problem, **{name: value}), domain, **options)


@slow
def test_a_graded_dielectric_is_sampled():
    """With ε = (1 + x)⁻², E_y is √(1 + x) sin(π log₂(1 + x))."""
    problem = CavityModes(1, permittivity=lambda x: (1 + x[0]) ** -2.0, degree=2)
    result = amfem.adapt(problem, rectangle(1, 0.1), rtol=0.01, verbose=False)
    assert result.solution.eigenvalues == pytest.approx([0.25 + (np.pi / np.log(2)) ** 2], rel=1e-5)
    assert "permittivity is sampled" in result.assumptions[-1]


@slow
def test_the_static_field_of_a_coaxial_line_is_no_resonance():
    solution = amfem.solve(CavityModes(2, permittivity=4, near=1e6, degree=3), ring())
    assert solution.frequencies == pytest.approx([hertz(0.458784063854) / 2] * 2, rel=1e-4)
    assert len(solution.harmonic_forms) == 1


@slow
def test_a_slab_in_a_box():
    def dispersion(value):  # of the mode with E along z alone
        inside, outside = (np.emath.sqrt(e * value - (np.pi / 0.8) ** 2) for e in (4, 1))
        return (np.tan(inside / 2) / inside + np.tan(outside / 2) / outside).real

    domain = amfem.Domain.from_grid(*(np.linspace(0, *a) for a in ((1, 5), (0.8, 4), (0.6, 3))))
    domain = domain.tag_cells(slab=lambda x: x[0] < 0.5)
    problem = CavityModes(2, permittivity={"slab": 4}, degree=2)
    direct, split = (amfem.solve(problem, domain, method=m) for m in ("direct", "split"))
    assert direct.eigenvalues == pytest.approx([brentq(dispersion, 7, 10), 12.12558], rel=1e-2)
    assert split.eigenvalues == pytest.approx(direct.eigenvalues, rel=1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"permittivity": -1}, "not positive"),
        ({"permittivity": [1, 2]}, "numpy.diag"),
        ({"permittivity": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"permittivity": 8.85e-12}, "It is relative"),
        ({"permittivity": lambda x: x[0] - 0.5}, "not positive in the cell at"),
        ({"permeability": np.eye(2)}, "must be scalar"),
        ({"permeability": {"ferrite": 2}}, "Unknown cell tag"),
        ({"near": 0}, "positive frequency"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        amfem.solve(CavityModes(1, **options), box(2, 2))
