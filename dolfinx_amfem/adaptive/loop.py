"""The two ways to run the adaptive loop, and their options. The loop is in algorithm.py."""

import os
from collections.abc import Iterator
from typing import Any

from dolfinx.mesh import Mesh

from dolfinx_amfem.fem.linear import Options
from dolfinx_amfem.io.checkpoint import Checkpoint
from dolfinx_amfem.mesh.domain import Domain, as_domain
from dolfinx_amfem.mesh.refinement.refine import checked_rule

from .algorithm import run_levels
from .journal import Journal
from .marking import choose_marking
from .planner import Planner
from .policies import with_policies
from .protocols import AnySolution, Marking, Problem, Start, steps_of
from .results import Result
from .settings import Settings


def adapt[S: AnySolution](
    problem: Problem[S],
    domain: Domain | Mesh,
    *,
    tol: float | None = None,
    rtol: float | None = None,
    goal: Any = None,
    theta: float | None = None,
    max_dofs: float | None = 5_000_000,
    max_levels: float | None = 200,
    estimator: str = "residual",
    marking: str | Marking = "dorfler",
    refinement: str = "auto",
    bisections: int | None = None,
    imbalance: float | None = 1.2,
    method: str | None = None,
    petsc_options: Options | None = None,
    economical: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    verbose: bool = True,
) -> Result[S]:
    """Refine until the solution meets a tolerance, and return the last level. Collective.

    If a limit comes before the tolerance, the result has `converged=False` and there is a warning.
    If an error ends a later level, the level before it is the exception's attribute `result`.

    Args:
        problem: The problem.
        domain: The initial mesh.
        tol: Stop once η is at most this.
        rtol: Stop once η is at most this times `solution.norm()`, which for `MixedPoisson` is
            ‖K^(−1/2)σ_h‖.
        goal: A number to refine for, such as a `FlowRate`. `result.goal` is its guaranteed
            bracket, η is half the width of that, and `rtol` is relative to its value. With a list
            of goals each must meet the tolerance, and `result.goals` has their brackets.
        theta: The bulk parameter of the marking. By default it is 0.7, and the loop may bisect
            triangles, choose the edges of tetrahedra, and take longer steps; see `economical`.
        max_dofs: Stop at the first level with at least so many unknowns. Refinement is cut back so
            that it has at most a quarter more.
        max_levels: Stop after so many levels.
        estimator: "residual". `MixedPoisson` also has "guaranteed" for `error_bound`, so that the
            tolerance holds for the true error, and "hdiv", which controls the divergence too.
        marking: "dorfler", or a function from the estimate and θ to local cell indices.
            `MixedPoisson` also has "separate", which marks for the oscillation in a second step.
        refinement: "plaza", "nvb" or "dolfinx", as for `refine`. "auto" splits the edges that are
            long in the metric of K⁻¹ for `MixedPoisson`, and is "dolfinx" for other problems.
        bisections: As for `refine`.
        imbalance: Rebalance when the fullest rank exceeds the mean by this factor; None for never.
        method: As for `solve`.
        petsc_options: As for `solve`.
        economical: Solve large levels before the last only as accurately as marking needs, and
            aim the last step at the tolerance. With the default `theta`, `marking` and
            `refinement`, a `MixedPoisson` in 2D also takes several steps in one where it can.
        checkpoint: A folder in which to save each level, and from which to go on if it holds one.
        verbose: Print a line for each level on rank 0.
    """
    run, result = levels(**locals()), None
    try:
        for result in run:  # noqa: B007
            pass
    except (Exception, KeyboardInterrupt) as error:
        if result is not None:
            error.result = result  # type: ignore[union-attr]
            error.add_note("The last finished level is the attribute `result` of this exception.")
        raise
    assert result is not None
    return result


def levels[S: AnySolution](
    problem: Problem[S],
    domain: Domain | Mesh,
    *,
    tol: float | None = None,
    rtol: float | None = None,
    goal: Any = None,
    theta: float | None = None,
    max_dofs: float | None = 5_000_000,
    max_levels: float | None = 200,
    estimator: str = "residual",
    marking: str | Marking = "dorfler",
    refinement: str = "auto",
    bisections: int | None = None,
    imbalance: float | None = 1.2,
    method: str | None = None,
    petsc_options: Options | None = None,
    economical: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    verbose: bool = True,
) -> Iterator[Result[S]]:
    """Yield the levels of the adaptive loop, up to the first that meets a tolerance or a limit.

    The arguments are those of `adapt`. Only `economical` has another default, so that each level
    is solved in full. Collective.
    """
    settings = Settings(tol, rtol, theta, max_dofs, max_levels, imbalance, economical)
    steps = steps_of(problem, method, petsc_options, estimator)
    steps = steps if goal is None else steps.for_goal(goal, settings)
    rule = (
        None
        if refinement == "auto" and bisections is None
        else checked_rule(refinement, bisections)
    )
    plain = Planner(settings, steps, choose_marking(marking, steps.markings()), rule)
    planner = with_policies(plain, is_dorfler=marking == "dorfler")
    domain, store = as_domain(domain), None
    if checkpoint is not None:
        store = Checkpoint(checkpoint, domain, steps.fingerprint(domain) | {"estimator": estimator})
    journal = Journal(store, verbose and domain.mesh.comm.rank == 0)
    first = journal.resume(domain)
    steps.begin(Start(domain, settings, journal.history))
    return run_levels(first, steps, planner, journal)
