"""A run with every kind of state that a checkpoint must keep.

    python checkpointed.py FOLDER MAX_LEVELS [KILL_AT]

kills itself just before that many files have been moved into place. With MAX_LEVELS = 3 on two
ranks it made fixtures/checkpoint_v1.
"""

import os
import signal
import sys
from pathlib import Path

from mpi4py import MPI

from dolfinx import fem
from support import box, sides

import dolfinx_amfem as amfem


def set_up(size=3):
    domain = sides(box(2, size)).tag_cells(clay=lambda x: (x[0] > 0.3) & (x[1] > 0.6))
    source = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    source.interpolate(lambda x: 1.37 * x[0] + x[1] ** 2)
    return amfem.MixedPoisson(source, {"clay": 0.1, ...: 1}, {"left": 1, "right": 0}, 0), domain


def run(folder, problem=None, domain=None, **options):
    problem, domain = (problem, domain) if problem else set_up()
    return amfem.adapt(problem, domain, refinement="nvb", checkpoint=folder, **options)


if __name__ == "__main__":
    countdown, replace = int((sys.argv[3:] or [0])[0]), Path.replace

    def replace_or_die(draft, path):
        global countdown
        if (countdown := countdown - 1) == 0 and MPI.COMM_WORLD.rank == 0:
            os.kill(os.getpid(), signal.SIGKILL)
        return replace(draft, path)

    run(None, max_levels=2, verbose=False)  # compiling moves files too
    Path.replace = replace_or_die
    run(sys.argv[1], max_levels=int(sys.argv[2]))
