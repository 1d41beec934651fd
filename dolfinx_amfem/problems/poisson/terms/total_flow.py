"""Parts of the boundary with a given outflow Q, on which u is one unknown plus a profile."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_amfem.core.parallel import anywhere
from dolfinx_amfem.fem.data import frozen, pieces
from dolfinx_amfem.fem.pieces import Piece
from dolfinx_amfem.fem.sampler import Sampler
from dolfinx_amfem.problems.poisson.load import Doubts, Fields, Load
from dolfinx_amfem.problems.poisson.system import System

from .base import Term, facet_moments
from .potentials import doubt_potentials, read_potentials


class TotalFlow(Term):
    """For each tag Q, or a pair of Q and the profile."""

    name = "total_flow"

    @classmethod
    def checked(cls, given: Any) -> Any:
        """Q is a number or a Constant. A profile is any kind of data."""
        if given is None:
            return None
        if isinstance(given, Mapping):
            pairs = {t: v for t, v in given.items() if isinstance(v, tuple | list) and len(v) == 2}
            flows = frozen(cls.name, {**given, **{tag: pair[0] for tag, pair in pairs.items()}})
            profiles = frozen(cls.name, {tag: pair[1] for tag, pair in pairs.items()})
            if all(
                isinstance(Q, float) or (isinstance(Q, fem.Constant) and Q.ufl_shape == ())
                for Q in flows.values()
            ):
                return MappingProxyType({**flows, **{t: (flows[t], profiles[t]) for t in pairs}})
        raise TypeError(
            "total_flow must be a dict of numbers or Constants by tag, as {'well': 0.1}, or of "
            "pairs of such a flow and a profile of the potential."
        )

    def claims(self) -> list[tuple[Any, str, Any]]:
        """Its tags."""
        return pieces(self.name, self.data)

    def sample(self, sampler: Sampler, system: System, load: Load) -> None:
        """Make each tag a part, and spread its Q evenly."""
        first = system.num_parts
        for label, value, slots in self.covered:
            rows = np.searchsorted(system.slots, slots)
            system.is_held[rows], system.parts[rows] = True, system.num_parts
            system.num_parts += 1
            if load.force is not None and not isinstance(value, tuple):
                _warn_of_force(system, label, rows, load.force.means[system.cells[rows]])
        flows = np.array([float(Q) for _, Q, _ in self._flows()])
        areas = system.by_part(1.0)[first:]
        if (flows[areas == 0] != 0).any():
            raise ValueError("total_flow has a flow through no facet. Give it a tag of its own.")
        densities = np.concatenate([np.zeros(first), flows / np.where(areas, areas, 1), [0.0]])
        load.outflows += densities[system.parts]
        read_potentials(sampler, system, load, self._profiles(), is_held=True)

    def add_doubts(self, system: System, fields: Fields, squares: Any, doubts: Doubts) -> None:
        """What the samples miss of the profiles."""
        assert fields.solution is not None
        doubt_potentials(system, fields.solution.load, doubts, self.rows(system))

    def fingerprint(self, sampler: Sampler) -> dict[str, Any]:
        """The flows, and the profiles if there are any."""
        profiles = facet_moments(sampler, self._profiles()) if self._profiles() else []
        return {self.name: facet_moments(sampler, self._flows()) + profiles}

    def _flows(self) -> list[Piece]:
        return [(label, v[0] if isinstance(v, tuple) else v, at) for label, v, at in self.covered]

    def _profiles(self) -> list[Piece]:
        return [(f"{label}[1]", v[1], at) for label, v, at in self.covered if isinstance(v, tuple)]


def _warn_of_force(system: System, label: str, rows: np.ndarray, b: np.ndarray) -> None:
    normals = system.mesh.geometry.normals(system.slots[rows])
    along = b - (b * normals).sum(axis=1, keepdims=True) * normals
    if anywhere(system.mesh.comm, np.linalg.norm(along, axis=1) > 1e-6 * np.linalg.norm(b, axis=1)):
        system.warnings.append(
            f"body_force has a part along the facets of {label}, where u is held constant, so it "
            "drives a flow in and out through them. For a well at rest give the pair (Q, profile), "
            "with a profile whose gradient is the body force; or (Q, 0.0) to keep u constant."
        )
