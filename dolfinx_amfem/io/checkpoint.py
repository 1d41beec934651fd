"""Save each level of the loop, and go on from the last. docs/output.md describes the format."""

import hashlib
import io
import json
import os
import secrets
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_amfem.core.communicators import comm_of
from dolfinx_amfem.core.exchange import Directory, Lookup
from dolfinx_amfem.core.files import replacing
from dolfinx_amfem.core.parallel import collective
from dolfinx_amfem.mesh.distribute import distribute
from dolfinx_amfem.mesh.domain import Domain, domain_of, state_of
from dolfinx_amfem.mesh.periods import Images
from dolfinx_amfem.mesh.state import Bisection, arrange

from .fingerprint import cell_keys, differences, domain_fingerprint

type Records = list[dict[str, Any]]

_FORMAT, _VERSION = "dolfinx_amfem checkpoint", 1
_MANIFEST, _PARTS = "checkpoint.json", "level-*.part-*.npz"


class Checkpoint:
    """A folder with one file for each rank's part of a level, and a manifest that names them.

    Replacing the manifest is the one step that moves on to the next level. The folder is `path`,
    the run starts from the domain `initial`, and `fingerprint` identifies its problem.
    """

    def __init__(
        self, path: str | os.PathLike[str], initial: Domain, fingerprint: dict[str, Any]
    ) -> None:
        self._folder, self._initial = Path(path), state_of(initial)
        self._comm = comm_of(initial.mesh)
        self._fingerprint = domain_fingerprint(initial) | fingerprint
        self._keys, self._start, self._has_warned = cell_keys(self._initial.mesh), initial, False

    def save(self, domain: Domain, history: Records) -> None:
        """Save a level. A failure is a warning, and leaves the level before. Collective."""
        self.save_arrays(len(history) - 1, self._arrays(domain), history)

    def save_arrays(self, level: int, arrays: dict[str, np.ndarray], history: Records) -> None:
        """The same for this rank's block of any `arrays`. The first `level` is 0."""
        comm = self._comm
        stem = comm.bcast(f"level-{level}-{secrets.token_hex(4)}")
        name = f"{stem}.part-{comm.rank}.npz"
        try:
            with collective(comm), replacing(self._folder / name) as draft:
                np.savez(draft, **arrays)  # type: ignore[arg-type]
                with draft.open("rb") as file:
                    digest = hashlib.file_digest(file, "sha256").hexdigest()
            parts = comm.gather({"file": name, "sha256": digest})
            with collective(comm):
                if parts is not None:
                    self._commit(parts, history)
        except OSError as error:
            if not self._has_warned:
                message = f"The checkpoint {self._folder} cannot be written: {error}. Going on."
                warnings.warn(message, RuntimeWarning, stacklevel=2)
            self._has_warned = True

    def resume(self) -> tuple[Domain, Records]:
        """The last saved domain and the records before it; or else the start. Collective."""
        arrays, history = self.load_arrays()
        return self._domain(arrays) if history[:-1] else self._start, history[:-1]

    def load_arrays(self) -> tuple[dict[str, np.ndarray], Records]:
        """A block of each saved array, in their order, and all records; or nothing. Collective."""
        comm, manifest = self._comm, None
        with collective(comm):
            if comm.rank == 0:
                manifest = self._read_manifest()
        if (manifest := comm.bcast(manifest)) is None:
            return {}, []
        if different := differences(manifest["problem"], self._fingerprint):
            if "kind" in different:
                kind = manifest["problem"].get("kind")
                named = f", a {kind}" if kind else ""
                raise self.refusal(f"belongs to another kind of problem{named}")
            what = "initial mesh" if "initial mesh" in different else ", ".join(different)
            raise self.refusal(f"belongs to another problem, which differs in its {what}")
        parts = manifest["parts"]
        first, last = (-(-rank * len(parts) // comm.size) for rank in (comm.rank, comm.rank + 1))
        with collective(comm), self._reading():
            loaded = [self._read_part(part) for part in parts[first:last]]
        nothing = comm.bcast({k: v[:0] for k, v in loaded[0].items()} if comm.rank == 0 else None)
        arrays = {name: np.concatenate([a[name] for a in (nothing, *loaded)]) for name in nothing}
        return arrays, manifest["history"]

    def keys_of(self, cells: np.ndarray) -> np.ndarray:
        """Names for global `cells` of the initial mesh that hold on any ranks. Collective."""
        return Lookup(self._comm, len(self._keys), cells)(self._keys)

    def cells_of(self, keys: np.ndarray) -> np.ndarray:
        """The cells that have these `keys`. Collective."""
        known = np.arange(*self._initial.mesh.cell_map.local_range)
        wanted, places = np.unique(keys, return_inverse=True)
        directory = Directory(self._comm, np.append(self._keys, wanted)[:, None])
        found = directory.reduce(np.append(known, np.full(len(wanted), -1)), np.maximum)
        return found[len(known) :][places]

    def _arrays(self, domain: Domain) -> dict[str, np.ndarray]:
        state, mesh = state_of(domain), state_of(domain).mesh
        roots = state.lineage.cells_in(self._initial.mesh.mesh, mesh)
        assert roots is not None
        rows = {
            "cells": mesh.global_vertices[mesh.cells],
            "roots": self.keys_of(roots),
            "cell_labels": state.cell_tags.labels,
            "facet_labels": state.facet_tags.labels,
            **(state.bisection._asdict() if state.bisection else {}),
        }
        owned = {name: array[: mesh.num_owned] for name, array in rows.items()}
        if images := mesh.images(slice(mesh.num_owned)):
            owned["inside"] = images.inside
        return {"x": mesh.x[: mesh.vertex_map.size_local], **owned}

    def _domain(self, arrays: dict[str, np.ndarray]) -> Domain:
        periods = self._initial.mesh.periods
        images = Images(periods, arrays.pop("inside")) if periods else None
        built, route = distribute(self._comm, arrays.pop("cells"), arrays.pop("x"), images=images)
        mesh, rows = built.mesh, {name: route.send(array) for name, array in arrays.items()}
        inherit = Lookup(self._comm, len(self._keys), self.cells_of(rows["roots"]))
        bisection = None
        if "gamma" in rows:
            bisection = Bisection(arrange(built, rows["places"]), mesh.with_ghosts(rows["gamma"]))
        facet_labels = arrange(built, rows["facet_labels"])
        state = self._initial.moved_to(mesh, inherit, facet_labels, bisection, None)
        cell_tags = replace(state.cell_tags, labels=mesh.with_ghosts(rows["cell_labels"]))
        return domain_of(replace(state, cell_tags=cell_tags))

    def _commit(self, parts: list[dict[str, str]], history: Records) -> None:
        manifest = {
            "format": _FORMAT,
            "version": _VERSION,
            "problem": self._fingerprint,
            "history": history,
            "parts": parts,
        }
        with replacing(self._folder / _MANIFEST) as draft:
            draft.write_text(json.dumps(manifest | {"sha256": _digest(manifest)}, indent=1))
        current = {part["file"] for part in parts}
        patterns = (_PARTS, f".{_PARTS}", ".checkpoint.*.draft.json")  # drafts of a killed run too
        for path in [path for pattern in patterns for path in self._folder.glob(pattern)]:
            if path.name not in current:
                with suppress(OSError):
                    path.unlink()

    def _read_manifest(self) -> dict[str, Any] | None:
        if self._folder.is_file():
            raise self.refusal("is a file, but a checkpoint is a folder")
        if not os.path.exists(self._folder / _MANIFEST):
            # A run that dies in its first save leaves parts of level 0 and no manifest.
            if any(not path.name.startswith("level-0-") for path in self._folder.glob(_PARTS)):
                raise self.refusal(f"is damaged: {_MANIFEST} is missing")
            return None
        with self._reading():
            manifest = json.loads((self._folder / _MANIFEST).read_bytes())
            if manifest["format"] != _FORMAT:
                raise ValueError(f"{_MANIFEST} is of another program")
            is_newer = manifest["version"] > _VERSION
            if not is_newer and manifest.pop("sha256") != _digest(manifest):
                raise ValueError(f"{_MANIFEST} has changed")
        if is_newer:
            raise self.refusal(f"has format version {manifest['version']}, of a newer release")
        return manifest

    def _read_part(self, part: dict[str, str]) -> dict[str, np.ndarray]:
        content = (self._folder / Path(part["file"]).name).read_bytes()
        if hashlib.sha256(content).hexdigest() != part["sha256"]:
            raise ValueError(f"{part['file']} has changed")
        return dict(np.load(io.BytesIO(content), allow_pickle=False))

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise self.refusal(f"is damaged: {error}") from error

    def refusal(self, cause: str) -> ValueError:
        """The error for a checkpoint that cannot be used."""
        return ValueError(
            f"The checkpoint {self._folder} {cause}. It was left untouched. To start afresh, "
            "remove it or choose another path."
        )


def _digest(manifest: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(manifest, sort_keys=True).encode()).hexdigest()
