"""Your own mesh file, with its data from the command line.

    python demo_mesh_file.py channel.msh --dirichlet inlet=1 outlet=0 --permeability clay=1e-4

A tag is a name or a number. Materials that are not named have K = 1, and boundary that is not named
is closed to flow. With no boundary values at all, u = 0 there and f = 1 unless --source is given.

Expect the levels, the flow rate through each named part of the boundary, and a ParaView file.
"""

import argparse
import sys
from pathlib import Path

import dolfinx_amfem as amfem


def assignment(text: str) -> tuple[int | str, float]:
    """A tag and its value, from TAG=VALUE."""
    tag, value = text.rsplit("=", 1)
    return int(tag) if tag.isdecimal() else tag, float(value)


def main(arguments: list[str] | None = None) -> dict[int | str, float]:
    """Solve, and return the flow rates."""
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
    parser.add_argument("--corners-only", action="store_true", help="accept a curved mesh")
    parser.add_argument("--output", type=Path, default=Path("output"))
    given = parser.parse_args(arguments)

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
    amfem.write(given.output / f"{Path(given.mesh).stem}.pvd", result)
    return rates


if __name__ == "__main__":
    try:
        main()
    except (ValueError, OSError) as error:
        sys.exit(str(error))
