"""The cases of grounds.py as problems and domains of dolfinx_amfem."""

from mpi4py import MPI  # noqa: F401  (it must load before DOLFINx)

import numpy as np
from dolfinx import fem
from grounds import Ground

import dolfinx_amfem as amfem


def on_ground(ground: Ground) -> tuple[amfem.MixedPoisson, amfem.Domain]:
    domain = amfem.Domain.from_arrays(*ground.simplices())
    domain, K = domain.tag_boundary(inlet=ground.inlet, outlet=ground.outlet), 1.0
    if ground.permeability:
        dim = len(ground.axes)
        K = fem.Function(fem.functionspace(domain.mesh, ("DG", 0, (dim, dim))))
        K.interpolate(
            lambda x: (np.eye(dim)[..., None] * ground.permeability(x)).reshape(dim**2, -1)
        )
    return amfem.MixedPoisson(0.0, K, {"inlet": 1.0, "outlet": 0.0}, 0.0), domain
