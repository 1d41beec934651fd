"""Meshes and measurements for the tests, made with plain DOLFINx."""

import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import reservoirs
import ufl
from dolfinx import fem, la, mesh

import dolfinx_amfem as amfem

COMM = MPI.COMM_WORLD
ROOT = Path(__file__).parent.parent


def shared_file(name):
    """Reference values from tests/data, or else public data that may lie beside the checkout."""
    path = ROOT / "tests" / "data" / name
    if not path.exists():
        path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the public data {name} is absent")
    return path


def create_mesh(points, cells, comm=COMM):
    points, cells = np.asarray(points, float), np.asarray(cells)
    dim = cells.shape[1] - 1
    element = basix.ufl.element(
        "P", ["triangle", "tetrahedron"][dim - 2], 1, shape=(points.shape[1],)
    )
    if comm.rank:
        points, cells = points[:0], cells[:0]
    return mesh.create_mesh(comm, cells, element, points)


def box(dim, n, comm=COMM, **options):
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    return create(comm, *[n] * dim, **options)


def random_arrays(dim, n, seed):
    """A shaken grid of the unit box, with the cells and their corners in random order."""
    rng = np.random.default_rng(seed)
    grid = box(dim, n, MPI.COMM_SELF)
    x = grid.geometry.x[:, :dim].copy()
    x += (np.abs(x - 0.5) < 0.499) * rng.uniform(-0.2 / n, 0.2 / n, x.shape)
    return x, rng.permuted(rng.permutation(grid.geometry.dofmaps[0]), axis=1)


def random_mesh(dim, n, seed, comm=COMM):
    return create_mesh(*random_arrays(dim, n, seed), comm)


def integral(form):
    compiled = fem.form(form)
    return compiled.mesh.comm.allreduce(fem.assemble_scalar(compiled))


def volume(domain):
    return integral(1 * ufl.dx(domain.mesh))


def num_cells(domain):
    return domain.mesh.topology.index_map(domain.mesh.topology.dim).size_global


def owned_corners(msh):
    owned = msh.topology.index_map(msh.topology.dim).size_local
    return msh.geometry.x[msh.geometry.dofmaps[0][:owned]]


def all_midpoints(msh):
    """The midpoints of all cells, in an order that does not depend on the partition."""
    points = np.concatenate(msh.comm.allgather(owned_corners(msh).mean(axis=1)))
    return points[np.argsort(points @ [1, np.pi, np.e])]


def everywhere(condition):
    return COMM.allreduce(bool(np.all(condition)), MPI.LAND)


def run_python(*arguments, ranks=1, timeout=240, **options):
    """Run Python in new processes, and return what it printed."""
    command = [sys.executable, *map(str, arguments)]
    if ranks > 1:
        command = [mpiexec(), "-n", str(ranks), sys.executable, "-m", "mpi4py", *command[1:]]
    options.setdefault("env", {**os.environ, "OMP_NUM_THREADS": "1"})
    run = subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)
    assert run.returncode == 0, run.stdout + run.stderr
    return run.stdout


def mpiexec():
    beside = Path(sys.executable).with_name("mpiexec")
    return str(beside) if beside.exists() else "mpiexec"


def with_element(problem, name):
    return replace(problem, family=name[:-1], degree=int(name[-1]))


def rate(dofs, values, start=1000):
    """The s of the least-squares fit values ~ dofs^(-s), from so many unknowns on."""
    dofs, values = np.array(dofs, float), np.array(values)
    assert (dofs >= start).sum() >= 3
    return -np.polyfit(np.log(dofs[dofs >= start]), np.log(values[dofs >= start]), 1)[0]


def all_brackets(problem, domain, goal, **options):
    """The result of each level of a run with a goal."""
    return list(amfem.levels(problem, domain, goal=goal, verbose=False, **options))


def assert_holds(problem, domain, goal, exact, rtol, max_dofs=200_000, **options):
    """Each bracket of a run holds a value, and the run converges. Returns dofs and half-widths."""
    found = all_brackets(problem, domain, goal, rtol=rtol, max_dofs=max_dofs, **options)
    for level in found:
        assert level.goal.lower <= exact <= level.goal.upper, (level.goal, exact)
    assert found[-1].converged, found[-1]
    return np.transpose([(record.dofs, record.eta) for record in found[-1].history])


def eta_rate(result, start=1000):
    return rate(*zip(*((r.dofs, r.eta) for r in result.history), strict=True), start)


def norm_squared(field, degree=None):
    return integral(ufl.inner(field, field) * (ufl.dx(degree=degree) if degree else ufl.dx))


def flux_error(solution, exact_flux, degree=12):
    x = ufl.SpatialCoordinate(solution.domain.mesh)
    return norm_squared(exact_flux(x) - solution.flux, degree) ** 0.5


def kellogg_error(example, solution):
    """Green's formula keeps the singular exact flux out of all integrals."""
    msh, flux = solution.domain.mesh, solution.flux
    x, n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    K = ufl.conditional(x[0] * x[1] > 0, example.problem.permeability["high"], 1)
    cross = example.exact_potential(x) * ufl.dot(flux, n) * ufl.ds(degree=16)
    return (example.energy + integral(ufl.inner(flux, flux) / K * ufl.dx + 2 * cross)) ** 0.5


def owned(function):
    """The values of a DG0 function on the owned cells."""
    space = function.function_space
    return function.x.array[space.dofmap.list[: len(owned_corners(space.mesh)), 0]]


def sides(msh):
    """A domain whose sides x = 0 and x = 1 are tagged."""
    return amfem.Domain(msh).tag_boundary(
        left=lambda x: np.isclose(x[0], 0), right=lambda x: np.isclose(x[0], 1)
    )


def grid(*axes):
    """A tensor grid with the tags "xmin", "xmax" and so on, and "all" for its cells."""
    return amfem.Domain.from_grid(*axes).tag_cells(all=lambda x: True)


def unit_grid(n, dim=2):
    return grid(*[np.linspace(0, 1, n + 1)] * dim)


def imbalance(solution, source=0.0):
    """The largest defect of a cell's mass balance, relative to the largest flow through a cell."""
    msh = solution.domain.mesh
    q, n = ufl.TestFunction(fem.functionspace(msh, ("DG", 0))), ufl.FacetNormal(msh)
    outflow = abs(ufl.dot(solution.flux, n))
    sizes = []
    for form in (
        (ufl.div(solution.flux) - source) * q * ufl.dx(degree=8),
        outflow * q * ufl.ds + ufl.avg(outflow * q) * ufl.dS,
    ):
        vector = fem.assemble_vector(fem.form(form))
        vector.scatter_reverse(la.InsertMode.add)
        sizes.append(la.norm(vector, la.Norm.linf))
    return sizes[0] / sizes[1]


def spe10():
    return reservoirs.spe10(shared_file("spe10_layers_84_85_permx.txt"))


def case(name, degree=1):
    """The problem and the domain of a reservoir or of the gallery."""
    if name == "spe9":
        problem, domain = reservoirs.spe9(shared_file("spe9_permx.txt"))
    elif name == "spe10_slab":
        problem, domain = reservoirs.spe10_slab(shared_file("spe10_layers_84_85_permx.txt"))
    elif name == "spe10":
        problem, domain = spe10()
    else:
        example = getattr(amfem.gallery, name)()
        problem, domain = example.problem, example.domain
    return replace(problem, degree=degree), domain


def random_function(msh, element, name="f"):
    function = fem.Function(fem.functionspace(msh, element), name=name)
    function.x.array[:] = np.random.default_rng(msh.comm.rank).random(len(function.x.array))
    function.x.scatter_forward()
    return function
