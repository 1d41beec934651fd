"""The condition u = g_D."""

from typing import Any

import numpy as np

from dolfinx_amfem.fem.data import frozen, pieces
from dolfinx_amfem.fem.sampler import Sampler
from dolfinx_amfem.problems.poisson.load import Doubts, Fields, Load
from dolfinx_amfem.problems.poisson.system import System

from .base import Term, facet_moments
from .potentials import doubt_potentials, read_potentials


class Dirichlet(Term):
    """A given potential."""

    name, is_optional = "dirichlet", False

    @classmethod
    def checked(cls, given: Any) -> Any:
        """Any kind of data, or None."""
        return None if given is None else frozen(cls.name, given)

    def claims(self) -> list[tuple[Any, str, Any]]:
        """Its tags."""
        return pieces(self.name, self.data)

    def sample(self, sampler: Sampler, system: System, load: Load) -> None:
        """Hold its facets, which anchors their cells."""
        rows = self.rows(system)
        system.is_held[rows], system.anchors[system.cells[rows]] = True, np.inf
        read_potentials(sampler, system, load, self.covered, is_held=True)

    def add_doubts(self, system: System, fields: Fields, squares: Any, doubts: Doubts) -> None:
        """What the samples miss of g_D."""
        assert fields.solution is not None
        doubt_potentials(system, fields.solution.load, doubts, self.rows(system))

    def fingerprint(self, sampler: Sampler) -> dict[str, Any]:
        """Its values and its facets."""
        return {"dirichlet data": facet_moments(sampler, self.covered)}
