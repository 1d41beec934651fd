"""Checkpoints of a run in time. docs/time.md describes the format."""

import os
from dataclasses import asdict
from typing import Any

import numpy as np

from dolfinx_amfem.fem.sampler import Memory, Sampler
from dolfinx_amfem.io.checkpoint import Checkpoint
from dolfinx_amfem.io.fingerprint import differences
from dolfinx_amfem.mesh.domain import Domain, domain_of, state_of
from dolfinx_amfem.mesh.refinement.coarsen import Outline, outline_of, state_from
from dolfinx_amfem.problems.poisson.assembly import fingerprint
from dolfinx_amfem.problems.poisson.terms.base import cell_moments, probe_cells

from .model import Model
from .pace import Pace
from .remesh import Holders, Moved
from .run import Progress, Run


class Saves:
    """The folder `path`, for the run of a `model` on a `domain` from the time `start` on.

    Its methods are collective.
    """

    def __init__(
        self, path: str | os.PathLike[str], model: Model, domain: Domain, start: float
    ) -> None:
        self._model, self._domain, self._count = model, domain, 0
        sampler, entries = Sampler(domain, 0), fingerprint(model.first, domain)
        for name in ("storage", "initial"):
            entries[name] = cell_moments(sampler, probe_cells(sampler, name, getattr(model, name)))
        entries |= {"kind": "run of evolve", "first time": repr(start)}
        self._checkpoint = Checkpoint(path, domain, entries)

    def save(self, run: Run, pace: Pace) -> None:
        """Save the state from which the present step of `pace` starts."""
        level, profile = run.level, run.carried().profile
        if profile is None:
            return
        outline = outline_of(state_of(level.domain))
        arrays = outline._asdict() | {"roots": self._checkpoint.keys_of(outline.roots)}
        progress = {name: np.asarray(v).tolist() for name, v in asdict(run.progress).items()}
        record = {
            "time": pace.now,
            "dt": pace.dt,
            "datum": level.datum,
            "amount": level.amount(run.content),
            "progress": progress,
            "read at": pace.time(0),
            "problem": self._problem(pace.time(0)),
        }
        arrays |= {"corners": level.mesh.geometry.corners(slice(len(profile))), "profile": profile}
        self._checkpoint.save_arrays(self._count, arrays, [record])
        self._count += 1

    def resume(self, run: Run, last_time: float) -> tuple[float, float] | None:
        """Bring a new run to the saved state, if any. Gives its time and the length of its step."""
        arrays, records = self._checkpoint.load_arrays()
        if not records:
            return None
        (record,) = records
        if record["time"] >= last_time:
            raise self._checkpoint.refusal(f"is at t = {record['time']:.8g}, beyond all times")
        if different := differences(record["problem"], self._problem(record["read at"])):
            raise self._checkpoint.refusal(
                f"belongs to another problem, which at t = {record['time']:.8g} differs in its "
                f"{', '.join(different)}"
            )
        corners, profile = arrays.pop("corners"), arrays.pop("profile")
        outline = Outline(**arrays | {"roots": self._checkpoint.cells_of(arrays["roots"])})
        state, cells = state_from(run.first, outline)
        profile = Holders(state.mesh, cells).projection(corners, profile)
        run.level.datum, run.progress = record["datum"], Progress(**record["progress"])
        run.move(Moved(domain_of(state), Memory(), profile), record["amount"])
        return record["time"], record["dt"]

    def _problem(self, time: float) -> dict[str, Any]:
        return fingerprint(self._model.at(time), self._domain)
