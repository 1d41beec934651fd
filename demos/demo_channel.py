"""Darcy flow through a channel from a Gmsh file: the main job from end to end.

Water enters at the left, passes a cylinder and squeezes under a lens of clay that is 10,000 times
less permeable than the sand. The corners of the lens make the flux singular.

Expect the true error to fall below 0.1 % at about 70,000 unknowns, with a flow rate of 0.1785,
and pictures in the output folder.
"""

import sys
from pathlib import Path

import numpy as np

import dolfinx_amfem as amfem


def onto_cylinder(x: np.ndarray) -> np.ndarray:
    """The nearest points of the true circle, which the mesh has as a polygon."""
    centre = np.array([[0.8], [0.5], [0.0]])
    return centre + 0.22 * (x - centre) / np.linalg.norm(x - centre, axis=0)


def main(output: Path = Path("output")) -> amfem.Result:
    """Solve to a guaranteed relative accuracy, and leave pictures and files for ParaView."""
    domain = amfem.read_domain(Path(__file__).with_name("channel.msh"))
    domain = domain.curve_boundary(cylinder=onto_cylinder)
    problem = amfem.MixedPoisson(
        permeability={"sand": 1.0, "clay": 1e-4},
        dirichlet={"inlet": 1.0, "outlet": 0.0},
        neumann=0.0,
        degree=2,
    )
    result = amfem.adapt(problem, domain, rtol=1e-3, estimator="guaranteed")

    amfem.plot.mesh(result, output / "channel_mesh.png")
    amfem.plot.flux(result, output / "channel_flux.png")
    amfem.plot.convergence(result, output / "channel_convergence.png")
    amfem.write(output / "channel.pvd", result)
    flow = result.solution.flow_rate("outlet")
    if domain.mesh.comm.rank == 0:
        print(f"Flow rate {flow:.6f}. Pictures and ParaView files are in {output}/.")
    return result


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
