"""Kellogg's checkerboard: four quadrants of two materials, with a potential like r^0.1.

Uniform refinement would need 10^20 times more cells for each further digit. Here the loop is asked
for a true error of 2 %.

Expect it to get there at about 50,000 unknowns, after some 75 levels that close in on the centre.
"""

import sys
from dataclasses import replace
from pathlib import Path

import dolfinx_amfem as amfem


def main(output: Path = Path("output")) -> amfem.Result:
    """Mark by the guaranteed bound, and stop on it."""
    example = amfem.gallery.kellogg(gamma=0.1)
    problem = replace(example.problem, degree=2)
    result = amfem.adapt(problem, example.domain, rtol=0.02, estimator="guaranteed")
    amfem.plot.convergence(result, output / "kellogg_convergence.png")
    amfem.plot.potential(result, output / "kellogg_potential.png")
    return result


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
