# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # Your own mesh file, from the command line
#
# This script solves $\sigma = -K \nabla u$, $\nabla \cdot \sigma = f$ on any mesh file that
# `read_domain` [takes](../docs/files.md), with no code to write:
#
# ```sh
# python demos/demo_mesh_file.py demos/channel.msh \
#     --dirichlet inlet=1 outlet=0 --permeability clay=1e-4
# ```
#
# ## The arguments

# +
"""Solve on a mesh file, with its data from the command line.

A tag is a name or a number. Materials that are not named have K = 1, and boundary that is not named
is closed to flow. With no boundary values at all, u = 0 there and f = 1 unless --source is given.
"""

import argparse
import sys
from pathlib import Path

import dolfinx_amfem as amfem


def assignment(text: str) -> tuple[int | str, float]:
    """A tag and its value, from TAG=VALUE."""
    tag, value = text.rsplit("=", 1)
    return int(tag) if tag.isdecimal() else tag, float(value)


def parse(arguments: list[str] | None) -> argparse.Namespace:
    """The options, by default those of the command line."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("mesh", nargs="?", default=Path(__file__).with_name("channel.msh"))
    for name in ("dirichlet", "neumann", "permeability"):
        parser.add_argument(
            f"--{name}", nargs="+", type=assignment, default=[], metavar="TAG=VALUE"
        )
    parser.add_argument("--source", type=float)
    parser.add_argument("--degree", type=int, default=2)
    parser.add_argument("--rtol", type=float, default=0.05, help="for η, relative to the flux")
    parser.add_argument("--corners-only", action="store_true", help="make curved cells straight")
    parser.add_argument("--output", type=Path, default=Path("output"))
    return parser.parse_args(arguments)


# -

# ## The run
#
# In a dict of data, the key `...` stands for all that the other keys leave. Bad input raises a
# `ValueError` or an `OSError` whose message says what to change, so the script shows just that.


# +
def main(arguments: list[str] | None = None) -> dict[int | str, float]:
    """Solve, and return the flow rates."""
    given = parse(arguments)
    domain = amfem.read_domain(given.mesh, corners_only=given.corners_only)
    boundary = dict(given.dirichlet + given.neumann)
    problem = amfem.MixedPoisson(
        source=float(not boundary) if given.source is None else given.source,
        permeability={**dict(given.permeability), ...: 1.0},
        dirichlet=dict(given.dirichlet) if boundary else None,
        neumann={**dict(given.neumann), ...: 0.0} if boundary else None,
        degree=given.degree,
    )
    result = amfem.adapt(problem, domain, rtol=given.rtol, max_dofs=1_000_000)
    rates = {tag: result.solution.flow_rate(tag) for tag in boundary}
    if domain.mesh.comm.rank == 0:
        for tag, rate in rates.items():
            print(f"Outflow through {tag}: {rate:.6g}")
    amfem.plot.potential(result, given.output / f"{Path(given.mesh).stem}.png")
    amfem.write(given.output / f"{Path(given.mesh).stem}.pvd", result)
    return rates


if __name__ == "__main__":
    try:
        main()
    except (ValueError, OSError) as error:
        sys.exit(str(error))
# -

# ## What to expect
#
# The levels, the flow rate through each part of the boundary that you named, a picture and a
# ParaView file. For the command above, 0.18 flows in at the inlet and out at the outlet.
