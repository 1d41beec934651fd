"""Adaptive against uniform refinement on the L-shape.

−Δu = 1 with u = 0 on the boundary has a flux like r^(−1/3) at the re-entrant corner. That holds
uniform refinement to an error of N^(−1/3) in N unknowns, whatever the element.

Expect the adaptive RT2 run to regain N^(−1), and to end over twenty times more accurate.
"""

import sys
from dataclasses import replace
from pathlib import Path

import dolfinx_amfem as amfem


def main(output: Path = Path("output")) -> dict[str, amfem.Result]:
    """Run both to about the same size. Marking with θ = 1 refines everywhere."""
    example = amfem.gallery.l_shape()
    problem = replace(example.problem, degree=2)
    runs = {
        label: amfem.adapt(problem, example.domain, theta=theta, max_dofs=150_000)
        for label, theta in (("adaptive", 0.7), ("uniform", 1.0))
    }
    amfem.plot.convergence(runs, output / "l_shape_convergence.png")
    amfem.plot.indicators(runs["adaptive"], output / "l_shape_indicators.png")
    runs["adaptive"].history.to_csv(output / "l_shape.csv")
    return runs


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
