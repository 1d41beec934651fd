"""dolfinx_amfem with its default settings, on the problems of the peers.

    [mpiexec -n 2] python ours.py CASE FAMILY DEGREE GOAL
    python ours.py CASE bracket DEGREE RTOL

It prints one JSON line, whose `seconds` are those of the whole of `adapt`. On real ground that is
given the loosest tolerance, to within 3 %, whose result meets the goal. A bracket of the flow
rate is timed as the processor time of a second run, since the first compiles. DEGREE may be "auto".
"""

import json
import sys
import time
from dataclasses import replace

from mpi4py import MPI

from grounds import GROUNDS
from our_grounds import on_ground

import dolfinx_amfem as amfem


def timed(tol: float) -> dict[str, float]:
    started = time.perf_counter()
    result = amfem.adapt(problem, domain, tol=tol, max_dofs=None, verbose=False)
    row = {"seconds": time.perf_counter() - started, "eta": result.estimate.eta}
    row["flow"] = result.solution.flow_rate("outlet") if case in GROUNDS else 0.0
    return row | {"dofs": result.solution.dofs, "its": result.solution.iterations}


def bracket(rtol: float) -> dict[str, float]:
    for _ in range(2):
        started = time.process_time()
        result = amfem.adapt(
            problem, domain, goal=amfem.FlowRate("outlet"), rtol=rtol, verbose=False
        )
    assert result.converged
    return {"seconds": time.process_time() - started, "degree": result.solution.problem.degree}


case, family, degree, goal = *sys.argv[1:4], float(sys.argv[4])
if case in GROUNDS:
    problem, domain = on_ground(GROUNDS[case]())
else:
    example = amfem.gallery.l_shape() if case == "2" else amfem.gallery.fichera()
    problem, domain = example.problem, example.domain
problem = replace(problem, degree=int(degree) if degree.isdigit() else degree)
if family == "bracket":
    print(json.dumps(bracket(goal)))
    sys.exit()
problem = replace(problem, family=family)
first = amfem.adapt(problem, domain, max_levels=1, verbose=False)  # compiles the forms
if case in GROUNDS:
    loose = first.estimate.eta
    while (row := timed(tight := 0.9 * loose))["flow"] < goal:
        loose = min(tight, row["eta"])
    for _ in range(2):
        tol = (loose * tight) ** 0.5
        if (trial := timed(tol))["flow"] < goal:
            loose = tol
        else:
            tight, row = tol, trial
else:
    row = timed(goal)
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(row))
