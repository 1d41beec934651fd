"""The cache of compiled code: after a killed run, read-only, and with another compiler."""

import os
import signal
import subprocess
import sys

import pytest
import ufl
from dolfinx import fem, jit
from support import COMM, box, run_python

import dolfinx_amfem as amfem
from dolfinx_amfem.core import native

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
@pytest.mark.slow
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


# Root ignores permissions, so the kernel's refusal is imitated for all that Python opens.
READ_ONLY = """
import os, sys
from mpi4py import MPI
import ufl
from dolfinx_amfem.core.native import load
from dolfinx_amfem.fem.forms import abstract_mesh, compile_form

def refuse(event, arguments):
    if event == "open" and str(arguments[0]).startswith(os.environ["XDG_CACHE_HOME"]):
        if arguments[2] & (os.O_WRONLY | os.O_RDWR) and not os.path.isfile(arguments[0]):
            raise PermissionError(arguments[0])

if sys.argv[1] == "read-only":
    sys.addaudithook(refuse)
for dim in map(int, sys.argv[2:]):
    form = compile_form(MPI.COMM_WORLD, 1 * ufl.dx(abstract_mesh(dim)))
    print(form.ufcx_form.rank, bool(vars(load("fem/sparse.c", D=dim))))
"""


@pytest.mark.slow
@pytest.mark.serial
def test_a_cache_that_cannot_be_written(folder):
    (scratch := folder / "scratch").mkdir()
    env = os.environ | {"XDG_CACHE_HOME": str(folder / "cache"), "TMPDIR": str(scratch)}
    run_python("-c", READ_ONLY, "writable", 2, env=env)
    files = set(folder.glob("cache/*/*"))
    no_compiler = env | {"PATH": "", "CC": "none"}
    assert run_python("-c", READ_ONLY, "read-only", 2, env=no_compiler).split() == ["0", "True"]
    assert run_python("-c", READ_ONLY, "read-only", 2, 3, env=env, ranks=2).count("True") == 4
    assert set(folder.glob("cache/*/*")) == files
    assert not list(scratch.glob("amfem*"))


def test_a_cache_that_cannot_be_made(folder, monkeypatch):
    (folder / "file").touch()
    monkeypatch.setitem(jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cache_dir", (folder / "file/cache", ""))
    assert vars(native.load.__wrapped__("fem/sparse.c", D=2))


@pytest.mark.serial
def test_another_compiler_compiles_anew(folder, monkeypatch):
    monkeypatch.setitem(jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cache_dir", (folder, ""))
    wrapper, counts = folder / "wrapper", []
    for command, version in [
        ("cc", ""),
        ("cc", ""),
        ("cc -g", ""),
        (wrapper, "9"),
        (wrapper, "10"),
    ]:
        wrapper.write_text(f'#!/bin/sh\nexec cc "$@" # {version}\n')
        wrapper.chmod(0o755)
        monkeypatch.setenv("CC", str(command))
        native.load.__wrapped__(D=2)
        counts.append(len(list(folder.glob("*.so"))))
    assert counts == [1, 1, 2, 3, 4]
