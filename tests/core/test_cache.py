"""What a killed run leaves in the cache of compiled forms."""

import os
import signal
import subprocess
import sys

import pytest
import ufl
from dolfinx import fem
from support import COMM, box, run_python

import dolfinx_amfem as amfem

COMPILING = """
import os, signal, sys
from mpi4py import MPI
import ffcx.compiler, ufl
from dolfinx_amfem.fem.forms import abstract_mesh, compile_form

if sys.argv[1:]:
    ffcx.compiler.compile_ufl_objects = lambda *_, **__: os.kill(os.getpid(), signal.SIGKILL)
print(compile_form(MPI.COMM_WORLD, 1 * ufl.dx(abstract_mesh(2))).ufcx_form.rank)
"""


@pytest.mark.serial
def test_a_run_that_is_killed_while_it_compiles(folder):
    env = os.environ | {"XDG_CACHE_HOME": str(folder)}
    killed = subprocess.run([sys.executable, "-c", COMPILING, "die"], env=env)
    assert killed.returncode == -signal.SIGKILL
    assert list(folder.glob("*/*.c")) and not list(folder.glob("*/*.cached"))
    assert "".join(run_python("-c", COMPILING, env=env, ranks=2).split()) == "00"


def test_a_leftover_of_a_users_own_form(folder):
    def solve(domain):
        options = {"cache_dir": folder, "timeout": 1}
        area = fem.assemble_scalar(fem.form(1 * ufl.dx(domain.mesh), jit_options=options))
        u = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
        return {"u": u, "area": COMM.allreduce(area)}

    problem = amfem.CustomProblem(solve, print)
    amfem.solve(problem, box(2, 2))
    if COMM.rank == 0:
        (finished,) = folder.glob("*.c.cached")
        finished.unlink()
        os.utime(finished.with_suffix(""), (0, 0))
    assert amfem.solve(problem, box(2, 2)).numbers["area"] == pytest.approx(1)
