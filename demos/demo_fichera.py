"""The Fichera corner: a cube with one octant cut out, singular along three edges and at a point.

Expect η to fall like N^(−1/3), the best that RT1 can do in 3D, and the cut through the mesh to
show small cells along the re-entrant edges.
"""

import sys
from pathlib import Path

import dolfinx_amfem as amfem


def main(output: Path = Path("output")) -> amfem.Result:
    """Refine by newest vertex bisection, the rule that the optimality theorem assumes."""
    example = amfem.gallery.fichera()
    result = amfem.adapt(example.problem, example.domain, tol=0.2, refinement="nvb")
    amfem.plot.convergence(result, output / "fichera_convergence.png")
    amfem.plot.mesh(result, output / "fichera_mesh.png", cut=("z", 0.3))
    amfem.plot.potential(result, output / "fichera_potential.png", cut=("z", 0.3))
    return result


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
