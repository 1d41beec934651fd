"""The measurements behind details.py: python probes.py NAME [ARGUMENT ...] prints JSON lines."""

import cProfile
import inspect
import json
import os
import pstats
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any
from unittest.mock import patch

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from grounds import GROUNDS
from our_grounds import on_ground
from processes import CASES, HERE

import dolfinx_amfem as amfem
from dolfinx_amfem.adaptive.planner import Planner
from dolfinx_amfem.adaptive.refiner import refine_level
from dolfinx_amfem.fem.fields import as_function, cellwise
from dolfinx_amfem.fem.linear import LinearSolver
from dolfinx_amfem.fem.sampler import Sampler
from dolfinx_amfem.fem.sparse import Entries, assembled_matrix, summed_matrix
from dolfinx_amfem.problems.poisson.estimators.residual import residual_estimate
from dolfinx_amfem.problems.poisson.solvers.condensation import Condensation
from dolfinx_amfem.problems.poisson.solvers.nested import first_traces
from dolfinx_amfem.problems.poisson.solvers.preconditioner import trace_multigrid
from dolfinx_amfem.problems.poisson.solvers.trace_system import TraceSystem

sys.path.append(str(HERE.parent / "tests"))

type Rows = Iterator[dict[str, Any]]


def case(dim: Any, family: str, degree: Any) -> tuple[amfem.MixedPoisson, amfem.Domain]:
    """A problem of the comparison, with its forms compiled."""
    example = amfem.gallery.l_shape() if int(dim) == 2 else amfem.gallery.fichera()
    problem = replace(example.problem, family=family, degree=int(degree))
    adapt(problem, example.domain, max_levels=1)
    return problem, example.domain


def named(name: str, degree: int = 1) -> tuple[amfem.MixedPoisson, amfem.Domain]:
    """A problem of the gallery or of grounds.py, or a reservoir."""
    import reservoirs

    if name.startswith("spe"):
        problem, domain = getattr(reservoirs, name)(os.environ[name.split("_")[0].upper()])
    elif not hasattr(amfem.gallery, name):
        problem, domain = on_ground(GROUNDS[name]())
    else:
        example = getattr(amfem.gallery, name)()
        problem, domain = example.problem, example.domain
    return replace(problem, degree=degree), domain


def adapt(*arguments: Any, **options: Any) -> amfem.Result:
    return amfem.adapt(*arguments, **{"verbose": False, "max_dofs": None} | options)


def timed[T](action: Callable[..., T], *arguments: Any, **options: Any) -> tuple[float, T]:
    started = time.perf_counter()
    result = action(*arguments, **options)
    return time.perf_counter() - started, result


def whole_run(name: str) -> Rows:
    """A run with RT1 to the first level past 700,000 unknowns, and the bounds of its flow rate."""
    problem, domain = named(name)
    levels = len(adapt(problem, domain, max_dofs=7e5).history)
    seconds, result = timed(adapt, problem, domain, max_levels=levels)
    row = {"dofs": result.solution.dofs, "cost": 1e6 * seconds / result.solution.dofs}
    if name == "fichera":
        yield row | {"bounds": ["", ""]}
        return
    amfem.flow_rate_bounds(amfem.solve(*named("thin_aquifer")), "outlet")
    more, (lower, upper) = timed(amfem.flow_rate_bounds, result.solution, "outlet")
    yield row | {"bounds": [more / seconds, f"{upper / lower - 1:.1%}"]}


def needles() -> Rows:
    """The relative error of the flux near 80,000 unknowns; for the cube, its guaranteed bound."""
    for name, degree in (("strip", 2), ("anisotropic_square", 2), ("anisotropic_cube", 1)):
        row, flow = {"Case": f"`{name}`, RT{degree}"}, getattr(amfem.gallery, name)().energy
        for rule in ("auto", "plaza"):
            solution = adapt(*named(name, degree), max_dofs=7.2e4, refinement=rule).solution
            if flow:
                error = (1 - solution.flow_rate("outlet") / flow) ** 0.5
            else:
                error = amfem.error_bound(solution).value / solution.norm()
            row[f'`"{rule}"`'] = f"{error:.2g} at {solution.dofs:,}"
        yield row


def search() -> Rows:
    """A smooth source as a callable, and the part of the run that goes into checking it."""
    for name, (*element, tol) in CASES:
        problem, domain = case(*element)
        problem = replace(problem, source=lambda x: np.cos(x[0]) * np.exp(x[1] / 2))
        adapt(problem, domain, max_levels=1)
        seconds = profiled(problem, domain, tol=tol)
        yield {
            "Case": name,
            "Run (s)": seconds(amfem.adapt),
            "Search and checks (s)": seconds(Sampler._examine),
        }


def profiled(*arguments: Any, **options: Any) -> Callable[..., float]:
    """Run `adapt`. The result gives the time in some functions and all that they call."""
    with cProfile.Profile() as profile:
        adapt(*arguments, **options)
    entries = pstats.Stats(profile).stats

    def seconds(*functions: Callable[..., Any]) -> float:
        codes = [inspect.unwrap(function).__code__ for function in functions]
        keys = [(code.co_filename, code.co_firstlineno, code.co_name) for code in codes]
        if missing := [key for key in keys if key not in entries]:
            raise LookupError(f"The run never called {missing}. Bring this table up to date.")
        return sum(entries[key][3] for key in keys)

    return seconds


def shares(dim: str, family: str, degree: str, tol: str) -> Rows:
    seconds = profiled(*case(dim, family, degree), tol=float(tol))
    entities = seconds(mesh.Topology.create_entities)
    steps = {
        "Refine": seconds(refine_level) - entities,
        "DOLFINx: facets and edges": entities,
        "DOLFINx: spaces and functions": seconds(as_function),
        "Start from the last level": seconds(first_traces),
        "Condense": seconds(TraceSystem.matrix),
        "PETSc's COO, for P1": seconds(summed_matrix),
        "Other set-up of multigrid": seconds(trace_multigrid)
        - seconds(TraceSystem.matrix, summed_matrix),
        "Linear solver": seconds(LinearSolver.solve),
        "Recover": seconds(Condensation.recover, TraceSystem.correction),
        "Estimate": seconds(residual_estimate) - seconds(cellwise),
        "Mark": seconds(Planner.mark),
    }
    steps["Other"] = seconds(amfem.adapt) - sum(steps.values())
    yield {step: share / seconds(amfem.adapt) for step, share in steps.items()}


def iterations(name: str) -> Rows:
    """The least and the most from 10,000 unknowns on, to the first level past 200,000."""
    row, options = {}, {"pc_type": "mg", "ksp_rtol": 1e-8}
    for degree in (1, 2):
        history = adapt(*named(name, degree), max_dofs=2e5, petsc_options=options).history
        counts = [record.iterations for record in history if record.dofs >= 1e4]
        row[degree] = "–".join(map(str, sorted({min(counts), max(counts)})))
    yield row


def solvers() -> Rows:
    """One solve on a user's mesh, which has no coarser levels."""
    problem, row = amfem.MixedPoisson(1.0), {}
    for method in ("hybrid", "saddle_point"):
        amfem.solve(problem, mesh.create_unit_square(MPI.COMM_WORLD, 2, 2), method=method)
        msh = mesh.create_unit_square(MPI.COMM_WORLD, 448, 448)
        seconds, solution = timed(amfem.solve, problem, msh, method=method)
        row |= {"Unknowns": f"{solution.dofs:,}", f"`{method}` (s)": seconds}
    yield row


def refinement() -> Rows:
    """Microseconds per new cell, with the facets that the next solve needs."""

    def with_dolfinx(domain: amfem.Domain, marked: np.ndarray) -> mesh.Mesh:
        topology = domain.mesh.topology
        topology.create_connectivity(topology.dim, 1)
        edges = mesh.compute_incident_entities(topology, marked, topology.dim, 1)
        fine = mesh.refine(domain.mesh, edges)[0]
        fine.topology.create_entities(topology.dim - 1)
        return fine

    ways = {
        "plaza": ("plaza", lambda *given: amfem.refine(*given).mesh),
        "NVB": ("nvb", lambda *given: amfem.refine(*given, method="nvb").mesh),
        "`dolfinx.mesh.refine`": ("plaza", with_dolfinx),
    }
    for dim, name in ((2, "L-shape"), (3, "Fichera")):
        row: dict[str, Any] = {"µs per new cell": name}
        for label, (method, refine) in ways.items():
            result = adapt(*case(dim, "RT", 1), max_dofs=3e5, refinement=method)
            marked = amfem.mark_dorfler(result.estimate.eta_squared, 0.7)
            seconds, fine = timed(refine, result.domain, marked)
            new = fine.topology.index_map(dim).size_global - result.history[-1].cells
            row[label] = 1e6 * seconds / new
        yield row


def steps() -> Rows:
    """The time to the η of the comparison with less left to the loop, over the default's."""
    variants = {
        '`refinement="nvb"`': {"refinement": "nvb"},
        '`"plaza"`': {"refinement": "plaza"},
        '`"dolfinx"`': {"refinement": "dolfinx"},
        "`economical=False`": {"economical": False},
    }
    for name, (*element, tol) in CASES:
        default = timed(adapt, *case(*element), tol=tol)[0]
        yield {"Case": name} | {
            label: timed(adapt, *case(*element), tol=tol, **options)[0] / default
            for label, options in variants.items()
        }


def assembly() -> Rows:
    """The share of a run that summing the cells' matrices takes, by PETSc's COO and by our loop."""
    spent = np.zeros(2)

    def both(stack: ExitStack, msh: Any, index_map: Any, dofs: Any, matrices: Any) -> Any:
        started, owned = time.perf_counter(), msh.num_owned
        entries = Entries.of(dofs[:owned], matrices[:owned].reshape(owned, dofs.shape[1], -1))
        summed_matrix(stack, msh, index_map.size_local, entries)
        spent[0] += time.perf_counter() - started
        seconds, matrix = timed(assembled_matrix, stack, msh, index_map, dofs, matrices)
        spent[1] += seconds
        return matrix

    cube, hodge = (
        mesh.create_unit_cube(MPI.COMM_WORLD, 29, 29, 29),
        amfem.HodgeLaplacian(1, (1, 0, 0)),
    )
    solve = partial(amfem.solve, hodge, cube, method="split")
    solve()
    with ExitStack() as stack:
        for name, module in list(sys.modules.items()):
            if name.startswith("dolfinx_amfem.problems") and hasattr(module, "assembled_matrix"):
                stack.enter_context(patch.object(module, "assembled_matrix", both))
        seconds = timed(solve)[0] - spent[0]
    yield {"PETSc's COO": f"{spent[0] / seconds:.0%}", "Our loop": f"{spent[1] / seconds:.0%}"}


def bound() -> Rows:
    for name, (*element, tol) in CASES:
        problem, domain = case(*element)
        amfem.error_bound(amfem.solve(problem, domain))
        domain = adapt(problem, domain, tol=tol).domain
        seconds, solution = timed(amfem.solve, problem, domain)
        yield {
            "Case": name,
            "`solve` (s)": seconds,
            "`error_bound` (s)": timed(amfem.error_bound, solution)[0],
        }


if __name__ == "__main__":
    for line in globals()[sys.argv[1]](*sys.argv[2:]):
        if MPI.COMM_WORLD.rank == 0:
            print(json.dumps(line), flush=True)
