"""Many runs in a row use up neither memory nor communicators."""

import pytest
from support import run_python

pytestmark = [pytest.mark.serial, pytest.mark.slow]

MANY_RUNS = """
import gc, resource
import dolfinx_amfem as amfem
from mpi4py import MPI
from dolfinx import mesh

def free_communicators():
    held = []
    try:
        while True:
            held.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        for comm in held:
            comm.Free()
    return len(held)

marks = []
for i in range(300):
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
    amfem.adapt(
        amfem.MixedPoisson(lambda x: i + x[0]), msh, max_levels=3, verbose=False,
        method=["hybrid", "saddle_point"][i % 2], refinement=["plaza", "nvb"][i // 2 % 2],
        estimator=["residual", "guaranteed"][i // 4 % 2],
        petsc_options={"pc_type": "mg", "ksp_type": "cg"} if i % 6 == 0 else None,
    )
    if i % 7 == MPI.COMM_WORLD.rank:  # the collector runs at different times on the ranks
        gc.collect()
    if i in (99, 299):
        gc.collect()
        marks.append((free_communicators(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss))
assert marks[1][0] >= marks[0][0], marks
assert marks[1][1] < 1.03 * marks[0][1], marks
print("done")
"""


def test_300_runs_leak_nothing():
    assert run_python("-c", MANY_RUNS, ranks=2).count("done") == 2
