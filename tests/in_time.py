"""What the tests of runs in time share.

    python in_time.py FOLDER [KILL_AT]

runs `heated_plate` with a checkpoint and a ParaView series, and kills itself just before that many
manifests have been moved into place.
"""

import os
import signal
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np

import dolfinx_amfem as amfem


def evolve(problem, domain, times, storage=1.0, initial=0.0, rtol=1e-2, **options):
    options |= {"storage": storage, "initial": initial, "times": times, "rtol": rtol}
    return amfem.evolve(problem, domain, verbose=False, **options)


def square(n=2, dim=2):
    return amfem.Domain.from_grid(*[np.linspace(0, 1, n + 1)] * dim)


def cells(result):
    return result.domain.mesh.topology.index_map(result.domain.mesh.topology.dim).size_global


def imbalance(result):
    amounts = [result.stored, -result.supplied, result.reacted, result.cumulative_flow()]
    return abs(sum(amounts)) / max(map(abs, amounts))


def heated_plate(times=(0, 0.002, 0.01, 0.05, 0.3), heat=5.0, **options):
    def problem(t):
        source = {"core": heat * (t > 0.002)}
        return amfem.MixedPoisson(source, dirichlet={"xmin": 301}, neumann=0.0, degree=2)

    domain = square().tag_cells(core=lambda x: x[0] >= 0.5)
    return evolve(problem, domain, times, **{"initial": 300.0} | options)


if __name__ == "__main__":
    countdown, replace = int((sys.argv[2:] or [0])[0]), Path.replace

    def replace_or_die(draft, path):
        global countdown
        countdown -= Path(path).name == "checkpoint.json"
        if countdown == 0 and MPI.COMM_WORLD.rank == 0:
            os.kill(os.getpid(), signal.SIGKILL)
        return replace(draft, path)

    Path.replace = replace_or_die if countdown else replace
    amfem.write(Path(sys.argv[1], "plate.pvd"), heated_plate(checkpoint=Path(sys.argv[1], "saved")))
