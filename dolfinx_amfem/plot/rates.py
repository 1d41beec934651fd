"""The history of one run or of several."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dolfinx_amfem.adaptive.protocols import legend_of, order_of
from dolfinx_amfem.adaptive.results import Result
from dolfinx_amfem.core.communicators import comm_of

from .figure import Target, picture


def convergence(
    results: Result | Mapping[str, Result], path: Target = None, *, ax: Any = None
) -> Any:
    """η against the unknowns, for one result or several by label, with any known optimal slope."""
    runs = dict(results) if isinstance(results, Mapping) else {"": results}
    if not runs or not all(isinstance(run, Result) for run in runs.values()):
        raise TypeError("Expected what adapt returns, or a dict of such results by label.")
    meshes = [run.domain.mesh for run in runs.values()]

    def draw(ax: Any) -> None:
        slopes: dict[tuple[int, int], tuple[np.ndarray, float]] = {}
        for (label, run), mesh in zip(runs.items(), meshes, strict=True):
            problem = run.solution.problem
            dofs, eta = np.array([(record.dofs, record.eta) for record in run.history]).T
            ax.loglog(dofs, eta, "o-", ms=3, label=label or legend_of(problem))
            if order := order_of(problem):
                span = dofs[[len(dofs) // 3, -1]]
                slopes.setdefault((order, mesh.topology.dim), (span, eta[-1]))
        for ((order, dim), (dofs, eta)), style in zip(
            slopes.items(), ["--", ":", "-."] * len(runs), strict=False
        ):
            line = 0.6 * eta * (dofs / dofs[-1]) ** (-order / dim)
            power = f"{order}/{dim}" if order % dim else order // dim
            ax.loglog(dofs, line, style, color="0.3", lw=1, label=f"$N^{{-{power}}}$")
        is_bound = all(run.estimate.is_guaranteed for run in runs.values())
        ax.set(xlabel="unknowns $N$", ylabel="error bound" if is_bound else r"estimate $\eta$")
        ax.tick_params(axis="x", which="minor", labelbottom=False)
        ax.grid(alpha=0.3)
        ax.legend()

    return picture(comm_of(meshes[0]), draw, ax, path)
