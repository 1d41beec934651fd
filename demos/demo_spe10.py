"""Certified flow through a reservoir layer, on the grid of the SPE10 benchmark.

    python demo_spe10.py [PERMEABILITY_FILE]

The file holds one or more layers of 220 × 60 values, x fastest, and the last is used. For the real
thing take layer 85 of model 2 of the Tenth SPE Comparative Solution Project (Christie and Blunt).
Without a file the demo uses a generated field, which is not SPE10.

Expect the flow rate of RT1 on the native grid to lie below the final bounds: for layer 85 it is
43.44, at least 10 % too low.
"""

import argparse
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from scipy.ndimage import gaussian_filter

import dolfinx_amfem as amfem


def generated_field() -> np.ndarray:
    """A log-normal permeability with streaks along the flow."""
    noise = gaussian_filter(np.random.default_rng(10).normal(size=(220, 60)), (3, 0.7))
    return np.exp(2 + 3 * noise / noise.std())


def reservoir(values: np.ndarray) -> tuple[amfem.MixedPoisson, amfem.Domain]:
    """A unit drop of the potential along the long side, and no flow through the others."""
    msh = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [1200, 2200]], [60, 220])
    K = fem.Function(fem.functionspace(msh, ("DG", 0)))
    K.interpolate(lambda x: values[(x[1] // 10).astype(int), (x[0] // 20).astype(int)])
    domain = amfem.Domain(msh).tag_boundary(
        inlet=lambda x: np.isclose(x[1], 0), outlet=lambda x: np.isclose(x[1], 2200)
    )
    return amfem.MixedPoisson(0.0, K, {"inlet": 1.0, "outlet": 0.0}, 0.0), domain


def main(
    path: Path | None = None, max_dofs: int = 400_000, output: Path = Path("output")
) -> tuple[float, float, float]:
    """Return the native grid's flow rate, and the bounds of the true one."""
    values = np.loadtxt(path).reshape(-1, 220, 60)[-1] if path else generated_field()
    problem, domain = reservoir(values)
    native = amfem.solve(problem, domain).flow_rate("outlet")
    result = amfem.adapt(replace(problem, degree=2), domain, max_dofs=max_dofs)
    lower, upper = amfem.flow_rate_bounds(result.solution, "outlet")
    amfem.plot.flux(result, output / "reservoir_flux.png")
    if domain.mesh.comm.rank == 0:
        print(f"Permeability: {path or 'a generated field, not SPE10'}")
        print(f"RT1 on the native grid: {native:.4f}. True flow rate: {lower:.4f} to {upper:.4f}.")
    return native, lower, upper


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("path", nargs="?", type=Path)
    parser.add_argument("--max-dofs", type=int, default=400_000)
    main(**vars(parser.parse_args()))
