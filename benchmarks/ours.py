"""dolfinx_amfem with its default settings, on the problems and with the output of the peers.

[mpiexec -n 2] python ours.py DIM FAMILY DEGREE TOL
"""

import json
import sys
from dataclasses import replace
from itertools import accumulate

import dolfinx_amfem as amfem

dim, family, degree, tol = int(sys.argv[1]), sys.argv[2], int(sys.argv[3]), float(sys.argv[4])
example = amfem.gallery.l_shape() if dim == 2 else amfem.gallery.fichera()
problem = replace(example.problem, family=family, degree=degree)
amfem.adapt(problem, example.domain, max_levels=1, verbose=False)  # compile before the clock starts
history = amfem.adapt(problem, example.domain, tol=tol, max_dofs=None, verbose=False).history
if example.domain.mesh.comm.rank == 0:
    for record, seconds in zip(history, accumulate(r.seconds for r in history), strict=True):
        print(json.dumps({"dofs": record.dofs, "eta": record.eta, "seconds": seconds}))
