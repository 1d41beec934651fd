"""Whether a level is the last, and why."""

from typing import NamedTuple

from .history import History
from .protocols import AnyEstimate, AnySolution, Steps
from .settings import Settings

# An η within this factor of what rounding gives is taken for rounding, once it stops falling.
_NEAR_ROUNDING = 1e5
# A tolerance below rounding ends the run at so many unknowns. Smaller levels cost next to nothing,
# and may not yet show the size of the solution.
_CHEAP = 5_000


class Verdict(NamedTuple):
    """What the settings say of one level.

    Attributes:
        target: The η that meets the tolerances; zero if there are none.
        is_last: Whether the run ends here.
        converged: Whether it meets the tolerance.
        cause: Why it ends though it does not.
    """

    target: float
    is_last: bool = False
    converged: bool = False
    cause: str | None = None


def judge(
    settings: Settings, steps: Steps, solution: AnySolution, estimate: AnyEstimate, history: History
) -> Verdict:
    """Hold a level against the tolerances and limits. Collective.

    Args:
        settings: The tolerances and limits.
        steps: The problem.
        solution: The solution on this level.
        estimate: Its estimate.
        history: The levels before it.
    """
    eta, etas = estimate.eta, [record.eta for record in history]
    is_stalled = len(etas) >= 3 and eta > 0.9 * min(etas[:-2])
    # The scale may cost a pass over the mesh, so a plain `tol` asks for it only in doubtful cases.
    is_doubtful = settings.tol and (is_stalled or settings.tol < 1e-8 * max([eta, *etas]))
    scale = steps.scale(solution, estimate) if settings.rtol or is_doubtful else 0.0
    target = max(settings.tol or 0, (settings.rtol or 0) * scale)
    # Relative to a solution that is all rounding, no tolerance could ever be met.
    may_be_at_rest = settings.rtol and (not history or eta > 0.1 * scale)
    if eta <= target or (may_be_at_rest and steps.is_at_rest(solution, estimate)):
        return Verdict(target, is_last=True, converged=True)
    cause = settings.limit_reached(len(history), solution.dofs)
    if not (settings.tol or settings.rtol):  # then the limit is what the user asked for
        return Verdict(target, is_last=cause is not None)

    rounding = steps.rounding(estimate, scale)
    if goal := steps.zero_goal(estimate):
        cause = f"{goal} is zero, as far as can be told, so that no rtol can be met; give tol"
    elif (is_stalled and eta < _NEAR_ROUNDING * rounding) or (
        target < rounding and (cause or eta < 4 * rounding or solution.dofs >= _CHEAP)
    ):
        least = eta if is_stalled and eta < _NEAR_ROUNDING * rounding else rounding
        cause = (
            f"the tolerance asks for {target:.1e}, but rounding leaves about {least:.1e} on any "
            "mesh; ask for less"
        )
    return Verdict(target, is_last=cause is not None, cause=cause)
