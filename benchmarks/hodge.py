"""Print the tables of docs/hodge.md. Run it on one rank.

    python hodge.py scaling K | ngsolve PYTHON | iterations | rates | eigenvalues

The first two measure time, and run each case in a process of its own. PYTHON has NGSolve.
"""

import json
import resource
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from processes import header, row, run

import dolfinx_amfem as amfem

# By form degree: the boxes along each side of the cube, and the solver.
SCALING = {
    "1": [(29, "direct"), (29, "minres"), (29, "split"), (63, "split")],
    "2": [(22, "direct"), (22, "minres"), (47, "minres")],
}
L_SHAPE_U_SQUARED = 0.47782969989  # for f = (−1, 0), from elements of degree 12
# Maxwell eigenvalues from Dauge's benchmarks. Fichera's are good to about 2e-4.
THICK_L = [9.63972384472, 11.3452262252, 13.4036357679, 15.1972519265, 19.5093282458]
THICK_L += [2 * np.pi**2] * 3
FICHERA = [3.2199, 5.8804, 5.8804, 10.685, 10.694, 10.694, 12.317, 12.317]


def source(x: np.ndarray) -> tuple:
    return 1 + x[1] * x[2], x[0] ** 2 - x[1], x[0] * x[2]


def cube(n: int) -> mesh.Mesh:
    return mesh.create_unit_cube(MPI.COMM_WORLD, n, n, n)


def norm_squared(u: fem.Function) -> float:
    return fem.assemble_scalar(fem.form(ufl.inner(u, u) * ufl.dx))


def grading(domain: amfem.Domain) -> float:
    """The largest diameter of a cell over the smallest."""
    cells = np.arange(domain.mesh.topology.index_map(3).size_local, dtype=np.int32)
    sizes = domain.mesh.h(3, cells)
    return sizes.max() / sizes.min()


def case(k: str, where: str, method: str | None = None) -> None:
    """Time one solve on a cube or on the mesh of a file, after tiny ones that load the forms."""
    problem = amfem.HodgeLaplacian(int(k), source)
    for name in [method] if method else ["direct", "minres"]:
        amfem.solve(problem, cube(2), method=name)
    at_rest = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    if where.isdigit():
        domain = amfem.Domain(cube(int(where)))
    else:
        domain = amfem.Domain.from_arrays(*np.load(where).values())
    start = time.perf_counter()
    solution = amfem.solve(problem, domain, method=method)
    seconds = time.perf_counter() - start
    share = 1 - at_rest / resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    found = {"dofs": solution.dofs, "iterations": solution.iterations, "seconds": seconds}
    print(json.dumps(found | {"share": share, "square": norm_squared(solution.u)}))


def scaling(k: str) -> None:
    header("k", "Method", "Unknowns", "Iterations", "s", "µs/unknown", "Peak MB", "kB/unknown")
    for n, method in SCALING[k]:
        (found,), megabytes = run("hodge.py", "case", k, n, method)
        dofs, seconds = found["dofs"], found["seconds"]
        memory = 2**20 * megabytes * found["share"] / dofs / 1e3
        cost = (seconds, 1e6 * seconds / dofs, megabytes, memory)
        row(k, method, f"{dofs:,}", found["iterations"], *cost)


def ngsolve(python: str) -> None:
    """Both read one file, and must find the same ‖u_h‖. Large meshes get the quickest method."""
    problem, domain = amfem.HodgeLaplacian(1, source), amfem.gallery.fichera().domain
    adapted = amfem.adapt(problem, domain, max_dofs=200_000, verbose=False).domain.mesh
    methods = ("direct", "minres", "split", "split-jacobi")
    header("Mesh", "Unknowns", "Ours (s)", *methods, "Speed-up")
    for name, msh in [("Fichera, adapted", adapted), *(("Cube", cube(n)) for n in (16, 29, 40))]:
        with TemporaryDirectory() as folder:
            path = Path(folder) / "mesh.npz"
            np.savez(path, points=msh.geometry.x, cells=msh.geometry.dofmaps[0])
            is_small, times = len(msh.geometry.x) < 10_000, {}
            for _ in range(3 if is_small else 1):  # short runs scatter, so the best counts
                (ours,) = run("hodge.py", "case", 1, path).rows
                times.setdefault("ours", []).append(ours["seconds"])
                for method in methods if is_small else methods[-1:]:
                    (peer,) = run("ngsolve_hodge.py", path, method, python=python).rows
                    if (
                        peer["dofs"] != ours["dofs"]
                        or abs(peer["square"] / ours["square"] - 1) > 1e-5
                    ):
                        sys.exit(f"The solutions differ: {ours} against {peer} by {method}.")
                    times.setdefault(method, []).append(peer["seconds"])
        best = {method: min(seconds) for method, seconds in times.items()}
        theirs, seconds = [best.get(method, "") for method in methods], best.pop("ours")
        row(name, f"{ours['dofs']:,}", seconds, *theirs, min(best.values()) / seconds)


def iterations() -> None:
    """On the Fichera domain, refined everywhere and then towards its corner."""
    header("Grading", "Degree", "k", "Method", "Unknowns", "Natural", "Essential")
    for degree, uniform, local in ((1, 3, 0), (1, 3, 14), (2, 2, 14)):
        domain = amfem.gallery.fichera().domain
        for _ in range(uniform):
            domain = amfem.refine(domain)
        for _ in range(local):
            corners = domain.mesh.geometry.x[domain.mesh.geometry.dofmaps[0]]
            domain = amfem.refine(domain, np.flatnonzero((corners == 0).all(axis=2).any(axis=1)))
        for k, method in [*((k, "minres") for k in range(4)), (1, "split")]:
            f = source if 0 < k < 3 else lambda x: sum(source(x))
            problems = (
                amfem.HodgeLaplacian(k, f, degree=degree, essential=e) for e in (False, True)
            )
            found = [amfem.solve(problem, domain, method=method) for problem in problems]
            counts = (solution.iterations for solution in found)
            row(grading(domain), degree, k, method, f"{found[0].dofs:,}", *counts)


def slopes(dofs: list[int], values: list[float]) -> np.ndarray:
    """The rate in each decade of the unknowns from 10³ on."""
    ends = np.minimum([3, 4, 5, 6], np.log10(dofs[-1]))
    return -np.diff(np.interp(ends, np.log10(dofs), np.log10(values))) / np.diff(ends)


def rate(name: str, k: int, max_dofs: int) -> None:
    """On the thick L, σ_h is exact and du_h = 0, so that the error follows from ‖u_h‖."""
    is_known = name == "Thick L"
    problem = amfem.HodgeLaplacian(k, (-1, 0, 0) if is_known else source)
    domain, errors = thick_l() if is_known else amfem.gallery.fichera().domain, []
    for result in amfem.levels(problem, domain, max_dofs=max_dofs, verbose=False):
        if is_known:
            errors.append((L_SHAPE_U_SQUARED - norm_squared(result.solution.u)) ** 0.5)
    dofs, etas = ([getattr(level, key) for level in result.history] for key in ("dofs", "eta"))
    last = f"{dofs[-1]:,}", grading(result.domain), max(r.iterations for r in result.history)
    for measure, values in [("η", etas)] + [("error", errors)] * is_known:
        row(name, k, measure, *slopes(dofs, values), *last)


def rates() -> None:
    decades = ("10³ to 10⁴", "10⁴ to 10⁵", "10⁵ to the end")
    header("Domain", "k", "Rate of", *decades, "Unknowns", "Grading", "Most iterations")
    for name, k in (("Thick L", 1), ("Fichera", 1), ("Fichera", 2)):
        rate(name, k, 600_000)


def thick_l() -> amfem.Domain:
    box = mesh.create_box(MPI.COMM_WORLD, [[-1, -1, 0], [1, 1, 1]], [4, 4, 2])
    kept = mesh.locate_entities(box, 3, lambda x: np.minimum(x[0], x[1]) < 1e-9)
    midpoints = mesh.compute_midpoints(box, 3, kept)
    return amfem.Domain(mesh.create_submesh(box, 3, kept[midpoints[:, :2].min(axis=1) < 0])[0])


def spectrum(name: str, domain: amfem.Domain, count: int, expected: list[float]) -> None:
    """Refine until the Maxwell values among the first `count` are all within 1e-3."""
    problem = amfem.HodgeEigenproblem(1, count, degree=3, essential=True)
    for result in amfem.levels(problem, domain, max_dofs=200_000, verbose=False):
        values = result.solution.eigenvalues[result.solution.is_coclosed][: len(expected)]
        error = np.abs(values / expected - 1).max() if len(values) == len(expected) else np.inf
        if error < 1e-3:
            break
    row(name, f"{result.solution.dofs:,}", ", ".join(f"{value:.4f}" for value in values), error)


def eigenvalues() -> None:
    header("Domain", "Unknowns", "Maxwell eigenvalues", "Largest relative error")
    spectrum("Thick L", thick_l(), 9, THICK_L)
    spectrum("Fichera", amfem.gallery.fichera().domain, 9, FICHERA)


if __name__ == "__main__":
    commands = {f.__name__: f for f in (case, scaling, ngsolve, iterations, rates, eigenvalues)}
    if len(sys.argv) < 2 or sys.argv[1] not in commands:
        sys.exit(__doc__)
    commands[sys.argv[1]](*sys.argv[2:])
