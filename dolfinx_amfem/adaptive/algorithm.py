"""The algorithm AMFEM of Holst, Li, Mihalik and Szypowski, from section 5 of their paper.

While η exceeds the tolerance:

1. Solve on the mesh.
2. Estimate: compute an indicator η_T for each cell T, and η² = Σ η_T².
3. Mark a set M of cells with η(M) ≥ θ η.
4. Refine M, and as many neighbours as keeps the mesh conforming.

With the plain `Planner` that is all that happens. What speeds it up is in policies.py.
"""

import warnings
from collections.abc import Iterator

from dolfinx_amfem.mesh.domain import Domain

from .journal import Journal
from .planner import Planner
from .protocols import AnySolution, Steps
from .refiner import refine_level
from .results import Result


def run_levels[S: AnySolution](
    domain: Domain, steps: Steps[S], planner: Planner, journal: Journal
) -> Iterator[Result[S]]:
    """Yield each level, up to the last. Collective.

    Args:
        domain: The first mesh.
        steps: Solves and estimates.
        planner: Stops the run, or marks.
        journal: Records, saves and prints the levels.
    """
    journal.begin_run()
    settings = planner.settings
    solution, accuracy = None, None  # an accuracy of None asks for a full solve
    while True:
        solution = steps.solve(domain, solution, accuracy)  # 1. Solve
        journal.count(solution)

        estimate = steps.estimate(solution)  # 2. Estimate

        plan = planner.mark(solution, estimate, journal.history)  # 3. Mark, or stop
        if plan.is_void or (plan.needs_exact_solution and not steps.is_exact(solution)):
            accuracy = None  # its degree was raised, or a policy solved it roughly: solve it again
            continue
        journal.end_level(solution, estimate.eta, plan.count)
        if plan.warning:
            warnings.warn(plan.warning, RuntimeWarning, stacklevel=3)
        yield Result(solution, estimate, journal.history, plan.converged)
        if plan.count == 0:
            return

        journal.begin_level()
        domain, count, accuracy = refine_level(solution, estimate, plan, settings)  # 4. Refine
        journal.correct_marked(count)
        del estimate, plan  # frees their memory for the next solve
