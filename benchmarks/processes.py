"""Run a program that prints JSON lines in a process of its own, on one thread."""

import json
import math
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

HERE = Path(__file__).parent
# The name, and the arguments of the programs.
CASES = [
    ("L-shape, RT1", (2, "RT", 1, 8e-3)),
    ("L-shape, RT3", (2, "RT", 3, 1e-5)),
    ("Fichera, RT1", (3, "RT", 1, 0.13)),
    ("Fichera, RT2", (3, "RT", 2, 0.05)),
]


class Run(NamedTuple):
    """The rows that a program printed, and the peak memory of its largest process."""

    rows: list[dict[str, Any]]
    megabytes: float

    def time_to(self, distance: Callable[[dict[str, Any]], float], goal: float) -> float:
        """The time at which a distance falls to the goal, interpolated log-log between levels."""
        if not self.rows or distance(self.rows[-1]) > goal:
            return math.inf
        distances, seconds = np.log([(distance(row), row["seconds"]) for row in self.rows[::-1]]).T
        return float(np.exp(np.interp(np.log(goal), distances, seconds)))


def run(
    script: str,
    *arguments: object,
    python: str = sys.executable,
    ranks: int = 1,
    patience: float = math.inf,
    deadline: float | None = None,
) -> Run:
    """Run a script to its end, or until it prints more `seconds` than `patience`.

    After `deadline` seconds it is ended even in the middle of a level.
    """
    command = [python, str(HERE / script), *map(str, arguments)]
    if ranks > 1:
        command = [str(Path(sys.executable).with_name("mpiexec")), "-n", str(ranks), *command]
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    threads |= {"MPIR_CVAR_CH4_PROGRESS_THROTTLE": str(int(ranks > (os.cpu_count() or 1)))}
    process = subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=os.environ | threads)
    timer = threading.Timer(deadline or 1e6, os.kill, (process.pid, signal.SIGKILL))
    timer.start()
    rows, is_late = [], False
    for line in filter(lambda line: line[0] == "{", process.stdout):
        rows.append(json.loads(line))
        if is_late := rows[-1].get("seconds", 0) > patience:
            os.kill(process.pid, signal.SIGKILL)
            break
    is_late |= timer.finished.wait(0.1 if deadline else 0)
    timer.cancel()
    _, status, usage = os.wait4(process.pid, 0)
    if status and not is_late:
        sys.exit(f"{' '.join(command)} failed.")
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return Run(rows, usage.ru_maxrss / unit)


def header(*names: str) -> None:
    print()
    row(*names)
    row(*["---"] * len(names))


def row(*entries: object) -> None:
    """Print a line of a Markdown table, with three digits of each float."""
    cells = (
        f"{float(f'{entry:.3g}'):g}" if isinstance(entry, float) else entry for entry in entries
    )
    print("|", " | ".join(map(str, cells)), "|", flush=True)
