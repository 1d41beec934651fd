"""The policies' table in docs/performance.md: the cost of a run without each, over that with all.

    python policies.py [POLICY ...]

Where η lands decides whether a further level is needed, so each figure is a geometric mean over
several tolerances. The runs with and without the policy take turns, in case the machine drifts.
"""

import sys
import time
from unittest.mock import patch

import numpy as np
from probes import adapt, named
from processes import header, row

from dolfinx_amfem.adaptive import policies
from dolfinx_amfem.adaptive.policies import Policy

SIZES = np.geomspace(1.5e5, 6e5, 5)  # the tolerances are the η at so many unknowns
CASES = {
    Policy.INEXACT_LEVELS: [("l_shape", 1), ("fichera", 1), ("strip", 2), ("thin_aquifer", 1)],
    Policy.AIMED_STEP: [("fichera", 1), ("strip", 2), ("thin_aquifer", 1)],
    Policy.LONG_FINISH: [("fichera", 1), ("fichera", 2)],
    Policy.LEAPS: [("l_shape", 1), ("l_shape", 3), ("holes", 1)],
    Policy.DIVES: [("l_shape", 3), ("kellogg", 2)],
    Policy.EDGE_CHOICE: [("fichera", 1), ("fichera", 2), ("thin_aquifer", 1)],
}


def costs(case: tuple, tol: float, enabled: Policy) -> tuple[float, int, int]:
    """The process time, the cells of all levels, and the unknowns of the last."""
    started = time.process_time()
    with patch.object(policies, "ENABLED", enabled):
        history = adapt(*case, tol=tol).history
    return time.process_time() - started, sum(r.cells for r in history), history[-1].dofs


def ratios(policy: Policy, case: tuple) -> np.ndarray:
    history = adapt(*case, max_dofs=SIZES[-1]).history
    dofs, etas = np.log([(record.dofs, record.eta) for record in history]).T
    tolerances = np.exp(np.interp(np.log(SIZES), dofs, etas))
    logs = np.log([[costs(case, t, on) for on in (~policy, ~Policy(0))] for t in tolerances])
    return np.exp((logs[:, 0] - logs[:, 1]).mean(axis=0))


header("Without", "Case", "Time", "Cells of all levels", "Unknowns of the last")
for policy in [Policy[name] for name in sys.argv[1:]] or Policy:
    for name, degree in CASES[policy]:
        found = ratios(policy, named(name, degree))
        row(f"`{policy.name}`", f"`{name}`, RT{degree}", *(f"{ratio:.2f}" for ratio in found))
