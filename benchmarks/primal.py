"""Time to a proven flow rate, against Lagrange elements of high order that prove nothing.

    python primal.py NGSOLVE_PYTHON [REPEATS] [CASE ...]

We are timed until our bracket is within a relative distance, and the peer until its value is. The
peer's best order and solver are found first. Then the two run in turn, and the best times count.
"""

import math
import os
import sys
from itertools import product

from processes import header, row, run

FRINGE = 2 * math.log(2) / math.pi
PLANE = list(product((6, 8, 4), ["sparsecholesky"]))
SPACE = list(product((3, 2, 4), ["bddc", "sparsecholesky"]))
# The flow rate, which is exact or the middle of a bracket; the distance; what the peer may choose.
CASES = {
    "electrode": (10 + FRINGE, 1e-10, PLANE),
    "strip": (50 + FRINGE, 1e-7, PLANE),
    "cube": (0.428412, 5e-4, SPACE),
    "thin_aquifer": (22.942, 1e-3, SPACE),
    "spe9": (26_000, 2e-2, SPACE),
}
PATIENCE = 120  # seconds
ngsolve, repeats = sys.argv[1], int((sys.argv[2:] or [1])[0])


def peer(name: str, choice: tuple[int, str], patience: float) -> float:
    flow, distance, _ = CASES[name]
    arguments = name, *choice, flow * (1 + distance)
    limits = {"patience": patience, "deadline": 3 * patience + 5}
    levels = run("ngsolve_primal.py", *arguments, python=ngsolve, **limits)
    return levels.time_to(lambda level: max(level["flow"] / flow - 1, 1e-16), distance)


header("Case", "Distance", "Ours (s)", "Our degree", "Peer (s)", "Its order", "Speed-up")
for name in sys.argv[3:] or [name for name in CASES if name != "spe9" or "SPE9" in os.environ]:
    _, distance, choices = CASES[name]
    times: dict[tuple[int, str], float] = {}
    for choice in choices:
        times[choice] = peer(name, choice, min([PATIENCE, *times.values()]))
    best = min(times, key=times.__getitem__)
    ours, theirs = [], []
    for _ in range(repeats):
        ours.append(run("ours.py", name, "bracket", "auto", distance).rows[0])
        theirs.append(peer(name, best, PATIENCE))
    seconds = min(one["seconds"] for one in ours)
    entries = seconds, ours[0]["degree"], min(theirs), "{}, {}".format(*best)
    row(f"`{name}`", distance, *entries, min(theirs) / seconds)
