"""The residual estimator of Demlow and Hirani, for every form degree.

Each term measures how far a j-form w is from having a coderivative g:

    h_T² ‖g − δw‖²_T + h_T ‖[[tr⋆w]]‖²_∂T,

where the jump is the trace itself on a natural boundary, and nothing on an essential one. Powers
of ℓ give all terms the unit of ‖f‖².
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl import avg, dS, ds, dx, inner, jump

from dolfinx_amfem.adaptive.shelf import shelvable
from dolfinx_amfem.fem.fields import cellwise, root_of_sum
from dolfinx_amfem.fem.forms import abstract_mesh, abstract_space, bind, owned_vector, placeholder
from dolfinx_amfem.fem.reference import element
from dolfinx_amfem.mesh.domain import Domain, state_of

from .calculus import Complex
from .space import spaces_for
from .topology import Layout

_NATURAL = 1  # the subdomain of `ds` that has the natural conditions


@shelvable
@dataclass(frozen=True, eq=False, repr=False)
class HodgeEstimate:
    """The estimate η, and its squared indicators as DG0 functions.

    Attributes:
        eta: η, up to a constant an upper bound of the error.
        eta_squared: The sum of the parts.
        parts: The terms that apply, by name.
    """

    eta: float
    eta_squared: fem.Function
    parts: Mapping[str, fem.Function]

    def __repr__(self) -> str:
        return f"<HodgeEstimate: eta = {self.eta:.4e}>"

    @property
    def is_guaranteed(self) -> bool:
        """False, for the constant is unknown."""
        return False


class Rows(NamedTuple):
    """σ, u, p and f_h on the owned and ghost cells. For k = 0, σ is ignored."""

    sigma: Any
    u: Any
    p: Any
    f: Any


class _Forms:
    """The terms, with a test function T that picks the cell and, if a vector, the term."""

    def __init__(self, forms: Complex) -> None:
        k, dim = forms.k, forms.dim
        n, self.h = ufl.FacetNormal(abstract_mesh(dim)), placeholder(element("DG", dim, 0))
        sigma, u, p = (placeholder(forms.element(j)) for j in (max(k - 1, 0), k, k))
        f = placeholder(forms.source_element)
        self.fields = Rows(sigma, u, p, f)

        def defect(T: Any, j: int, w: Any, g: Any = None) -> ufl.Form:
            inside = forms.delta(j, w) if g is None else g - forms.delta(j, w)
            across, along = forms.trace(j, jump(w), n("+")), forms.trace(j, w, n)
            return (
                self.h**2 * inner(inside, inside) * T * dx
                + 2 * avg(self.h * T) * inner(across, across) * dS
                + self.h * inner(along, along) * T * ds(_NATURAL)
            )

        R = f - p - forms.d(k - 1, sigma) if k else f - p
        # The name, the power of ℓ that divides the term, and j, w and g; or None for ‖R‖².
        terms: list[tuple[str, int, Any]] = []
        if k >= 1:
            terms.append(("u", 4, (k, u, sigma)))
        if k >= 2:
            terms.append(("sigma", 2, (k - 1, sigma)))
        if k < dim:
            terms.append(("du", 2, (k + 1, forms.d(k, u), R)))
        if k >= 1:
            terms.append(("residual", 0, (k, R) if k < dim else None))
        self.powers = {name: power for name, power, _ in terms}
        picks = ufl.TestFunction(abstract_space(element("DG", dim, 0, (len(terms),))))
        self.residuals = sum(
            defect(T, *arguments) if arguments else inner(R, R) * T * dx
            for (_, _, arguments), T in zip(terms, picks, strict=True)
        )

        T = ufl.TestFunction(abstract_space(element("DG", dim, 0)))
        self.gap = defect(T, k, u) if 0 < k < dim else None
        self.u_squared = inner(u, u) * T * dx

        # The squares of ‖·‖ in HΛ^(k−1) × HΛ^k × L², which ℓ⁰, ℓ² and ℓ⁴ divide.
        picks = ufl.TestFunction(abstract_space(element("DG", dim, 0, (3,))))
        sizes = [(p, 0), (u, 2)]
        sizes += [(sigma, 1), (forms.d(k - 1, sigma), 0)] if k else []
        sizes += [(forms.d(k, u), 1)] if k < dim else []
        self.norm = sum(inner(w, w) * picks[i] for w, i in sizes) * dx


_forms = cache(_Forms)


class Indicators:
    """Evaluates terms on the owned cells of one mesh. Its methods are collective.

    Attributes:
        h: |T|^(1/n) for each owned cell.
        lengths: ℓ for each owned cell.
    """

    def __init__(self, domain: Domain, forms: Complex, layout: Layout) -> None:
        self._domain, self._forms, self._mesh = domain, _forms(forms), state_of(domain).mesh
        self._spaces, self._boundary = spaces_for(domain, forms), {_NATURAL: layout.natural}
        self._sizes = self._mesh.geometry.volumes ** (1 / forms.dim)
        self._bodies, self._count = layout.bodies[: self._mesh.num_owned], len(layout.lengths)
        self.h, self.lengths = self._sizes[: self._mesh.num_owned], layout.lengths[self._bodies]

    def residuals(self, rows: Rows, length: Any) -> dict[str, np.ndarray]:
        """The terms of the equations by name, made alike by a length."""
        values = self._by_cell(self._forms.residuals, rows).T
        powers = self._forms.powers.items()
        return {name: term / length**i for (name, i), term in zip(powers, values, strict=True)}

    def gap(self, q: np.ndarray) -> np.ndarray:
        """The term that tells how far a discrete harmonic form is from a true one."""
        if self._forms.gap is None:  # constants are exact
            return np.zeros_like(self.h)
        return self._by_cell(self._forms.gap, Rows(None, q, None, None))[:, 0]

    def squared_on_body(self, u: np.ndarray) -> np.ndarray:
        """For each cell, ‖u‖² on its body."""
        squares = self._by_cell(self._forms.u_squared, Rows(None, u, None, None))[:, 0]
        return self._mesh.comm.allreduce(np.bincount(self._bodies, squares, self._count))[
            self._bodies
        ]

    def norm(self, rows: Rows) -> float:
        """The norm in which the error is estimated."""
        weights = self.lengths[:, None] ** np.array([0, -2, -4])
        return root_of_sum(self._domain, self._by_cell(self._forms.norm, rows) * weights)

    def estimate(self, parts: Mapping[str, np.ndarray]) -> HodgeEstimate:
        """The estimate that has these parts."""
        whole = sum(parts.values(), np.zeros_like(self.h))
        named = {f"{name}_squared": values for name, values in {"eta": whole, **parts}.items()}
        first, *others = (cellwise(self._domain, values, name) for name, values in named.items())
        return HodgeEstimate(root_of_sum(self._domain, whole), first, {f.name: f for f in others})

    def _by_cell(self, form: ufl.Form, rows: Rows) -> np.ndarray:
        """A row for each owned cell, with an entry for each component of the test function."""
        given = dict(zip(self._forms.fields, rows, strict=True)) | {self._forms.h: self._sizes}
        values = owned_vector(bind(form, self._spaces, given, self._boundary))
        dofmap = self._spaces[form.arguments()[0].ufl_element()].dofmap
        return values.reshape(-1, dofmap.bs)[dofmap.list[: self._mesh.num_owned, 0]]
