"""The residual estimator of Demlow and Hirani, for every form degree.

Each term D_T(w, g) measures how far a j-form w is from having a coderivative g. Its jump is the
trace itself on a natural boundary, and nothing on an essential one. Powers of ℓ give all terms the
unit of ‖f‖².

With weights, δ acts on ⋆w = Ww, for which broken polynomials stand in place of W.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl import avg, inner, jump

from dolfinx_amfem.adaptive.results import NO_BOUND
from dolfinx_amfem.adaptive.shelf import shelvable
from dolfinx_amfem.fem.fields import cellwise, root_of_sum
from dolfinx_amfem.fem.forms import abstract_mesh, abstract_space, bind, owned_vector, placeholder
from dolfinx_amfem.fem.reference import element, quadrature
from dolfinx_amfem.fem.sampler import data_degree
from dolfinx_amfem.mesh.domain import Domain, state_of
from dolfinx_amfem.mesh.refinement.curved import distances_to_curves

from .calculus import Complex, Proxy
from .materials import Material
from .source import Source
from .space import spaces_for
from .topology import Layout
from .weights import Weights

_NATURAL = 1  # the subdomain of `ds` that has the natural conditions
_SLIVER = 3.0  # a square's mean in a sliver is taken for at most so many times that in its cell


@shelvable
@dataclass(frozen=True, eq=False, repr=False)
class HodgeEstimate:
    """The estimate η, and its squared indicators as DG0 functions.

    Attributes:
        eta: η, up to a constant an upper bound of the error.
        eta_squared: The sum of the parts.
        parts: The terms that apply, by name.
        assumptions: What η takes on trust.
    """

    eta: float
    eta_squared: fem.Function
    parts: Mapping[str, fem.Function]
    assumptions: tuple[str, ...] = (NO_BOUND,)

    def __repr__(self) -> str:
        return f"<HodgeEstimate: eta = {self.eta:.4e}>"

    @property
    def is_guaranteed(self) -> bool:
        """False, for the constant is unknown."""
        return False


class Rows(NamedTuple):
    """u, σ, p and f_h on the owned and ghost cells. None stands for zero."""

    u: Any
    sigma: Any = None
    p: Any = None
    f: Any = None


class _Forms:
    """The terms. A DG0 test function T picks the cell, and by its component the term.

    `of_weights` has the element of each weight that is not 1, by the degree of its forms.
    """

    def __init__(self, forms: Complex, of_weights: tuple[tuple[int, Any], ...]) -> None:
        k, dim = forms.k, forms.dim
        n, self.h = ufl.FacetNormal(abstract_mesh(dim)), placeholder(element("DG", dim, 0))
        sigma, u, p = (placeholder(forms.element(j)) for j in (max(k - 1, 0), k, k))
        f = placeholder(forms.source_element)
        self.fields = Rows(u, sigma, p, f)
        self.weights = {j: placeholder(of_weight) for j, of_weight in of_weights}
        self.sizes = {j: placeholder(element("DG", dim, 0)) for j in self.weights}
        rule = {"degree": 2 * forms.degree + 2} if of_weights else {}
        dx, dS, ds = ufl.dx(**rule), ufl.dS(**rule), ufl.ds(_NATURAL, **rule)

        def star(j: int, w: Any) -> Any:
            return self.weights[j] * w if j in self.weights else w

        # D_T(w, g) = (h² ‖g − δw‖²_T + h ‖[[tr⋆w]]‖²_∂T) / m for a j-form w in a material of size m
        def defect(T: Any, j: int, w: Any, g: Any = None) -> ufl.Form:
            inside = forms.delta(j, w) if g is None else g - forms.delta(j, w)
            across, along = forms.trace(j, jump(w), n("+")), forms.trace(j, w, n)
            m, shared = (self.sizes[j], avg(self.sizes[j])) if j in self.sizes else (1, 1)
            return (
                self.h**2 / m * inner(inside, inside) * T * dx
                + 2 * avg(self.h * T) / shared * inner(across, across) * dS
                + self.h / m * inner(along, along) * T * ds
            )

        # η_T² = ℓ⁻⁴ D_T(u, σ) + ℓ⁻² D_T(σ, 0) + ℓ⁻² D_T(du, R) + D_T(R, 0),  R = f_h − p − dσ.
        # For k = n the last is ‖R‖²_T. Each term has its name, its power of 1/ℓ, and (j, w, g).
        R = f - p - forms.d(k - 1, sigma) if k else f - p
        if k == dim:  # f, p and u are values, and so have their ⋆ already
            R, starred = f - p - star(k, forms.d(k - 1, sigma)), u
        else:
            R, starred = star(k, R), star(k, u)
        terms: list[tuple[str, int, Any]] = []
        if k >= 1:
            terms.append(("u", 4, (k, starred, star(k - 1, sigma))))
        if k >= 2:
            terms.append(("sigma", 2, (k - 1, star(k - 1, sigma))))
        if k < dim:
            terms.append(("du", 2, (k + 1, star(k + 1, forms.d(k, u)), R)))
        if k >= 1:
            terms.append(("residual", 0, (k, R) if k < dim else None))
        self.powers = {name: power for name, power, _ in terms}
        picks = ufl.TestFunction(abstract_space(element("DG", dim, 0, (len(terms),))))
        self.residuals = sum(
            defect(T, *arguments) if arguments else inner(R, R) * T * dx
            for (_, _, arguments), T in zip(terms, picks, strict=True)
        )

        T = ufl.TestFunction(abstract_space(element("DG", dim, 0)))
        self.gap = defect(T, k, starred) if 0 < k < dim else None

        # The squared norm is (‖p‖² + ‖dσ‖²) + ℓ⁻² (‖σ‖² + ‖du‖²) + ℓ⁻⁴ ‖u‖², in three components.
        picks = ufl.TestFunction(abstract_space(element("DG", dim, 0, (3,))))
        sizes = [(k, p, 0), (k, u, 2)]
        sizes += [(k - 1, sigma, 1), (k, forms.d(k - 1, sigma), 0)] if k else []
        sizes += [(k + 1, forms.d(k, u), 1)] if k < dim else []

        def square(j: int, w: Any) -> Any:
            is_value = j == dim and (w is p or w is u)  # its weight J is the inverse of a density's
            return w * w / star(j, 1) if is_value else inner(star(j, w), w)

        self.norm = sum(square(j, w) * picks[i] for j, w, i in sizes) * dx


_forms = cache(_Forms)


class Indicators:
    """The terms on the owned cells of `domain`, for its `forms` and `layout`. All is collective.

    The `materials`, if any, weight the forms of their proxies.

    Attributes:
        h: |T|^(1/n) for each owned cell.
        lengths: ℓ for each owned cell.
    """

    def __init__(
        self,
        domain: Domain,
        forms: Complex,
        layout: Layout,
        materials: Mapping[Proxy, Material] | None = None,
    ) -> None:
        self._domain, self._mesh = domain, state_of(domain).mesh
        weights = Weights(state_of(domain), data_degree(forms.degree), materials)
        degrees = range(max(forms.k - 1, 0), min(forms.k + 1, forms.dim) + 1)
        used = {j: weight for j in degrees if not (weight := weights[forms.proxy(j)]).is_one}
        fitted = {j: weight.polynomials(forms.degree) for j, weight in used.items()}
        self._forms = _forms(forms, tuple((j, parts[0]) for j, parts in fitted.items()))
        self._weights = {self._forms.weights[j]: parts[1] for j, parts in fitted.items()}
        self._weights |= {self._forms.sizes[j]: weight.material.sizes for j, weight in used.items()}
        self._misfits = [fitted[j][2] for j, weight in used.items() if weight.varies]
        self._spaces, self._boundary = spaces_for(domain, forms), {_NATURAL: layout.natural}
        self._sizes = self._mesh.geometry.volumes ** (1 / forms.dim)
        self._bodies, self._count = layout.bodies[: self._mesh.num_owned], len(layout.lengths)
        self.h, self.lengths = self._sizes[: self._mesh.num_owned], layout.lengths[self._bodies]

    def residuals(self, rows: Rows, length: Any) -> dict[str, np.ndarray]:
        """The terms of η_T² by name, with `length` for ℓ."""
        values = self._by_cell(self._forms.residuals, rows).T
        powers = self._forms.powers.items()
        return {name: term / length**i for (name, i), term in zip(powers, values, strict=True)}

    def gap(self, q: np.ndarray) -> np.ndarray:
        """D_T(q, 0), which tells how far a discrete harmonic form is from a true one."""
        if self._forms.gap is None:  # constants are exact
            return np.zeros_like(self.h)
        return self._by_cell(self._forms.gap, Rows(q))[:, 0]

    def data(self, source: Source, k: int) -> np.ndarray:
        """The term for f − f_h, where f is a k-form."""
        owned, comm = self._mesh.num_owned, self._mesh.comm
        volumes = self._mesh.geometry.volumes[:owned]
        squares = volumes * source.oscillation[:owned] ** 2
        if k > 0:  # dσ_h has to follow f in L²
            return squares
        # For k = 0 the norm is that of H⁻¹. By Poincaré's inequality the part of mean zero in each
        # cell gains h/ℓ. By Sobolev's, the missed means m count as |Ω|^(1 − 2/s) ‖m‖² in L^s.
        s = 1.2 if self._mesh.dim == 3 else 1.1
        powers = volumes * source.missed_mean[:owned] ** s
        density = comm.allreduce(powers.sum()) / comm.allreduce(volumes.sum())
        return squares * (self.h / self.lengths) ** 2 + powers * density ** (2 / s - 1)

    def geometry(self, rows: Rows, length: Any) -> dict[str, np.ndarray]:
        """The terms for curved facets and for weights that vary, with `length` for ℓ.

        A weight that is off its polynomials by a share ε may hide that share of the solution.
        """
        terms = self._slivers(rows, length)
        if self._misfits:
            terms["weights"] = sum(m[: len(self.h)] for m in self._misfits) * self.squares(
                rows, length
            )
        return terms

    def _slivers(self, rows: Rows, length: Any) -> dict[str, np.ndarray]:
        """The term of `curve_boundary`, if the domain has that.

        Between a facet and the true surface lies a sliver. The mesh lacks it or has it in excess,
        so the squared norms of the solution and of f there count as error. By Hadamard's formula
        they also bound an eigenvalue's change, to first order. At an interface only f counts.
        """
        state, mesh = state_of(self._domain), self._mesh
        if not state.projections:
            return {}
        slots, depths = distances_to_curves(state, *quadrature(mesh.dim - 1, 4))
        sizes = _SLIVER * depths * mesh.geometry.areas(slots)
        outer = mesh.by_cell(slots, sizes * mesh.geometry.is_boundary().ravel()[slots])
        term = (outer / mesh.geometry.volumes)[: mesh.num_owned] * self.squares(rows, length)
        if rows.f is not None:
            peaks = (rows.f[slots // (mesh.dim + 1)] ** 2).sum(axis=2).max(axis=1)
            term += mesh.by_cell(slots, sizes * peaks)[: mesh.num_owned]
        return {"slivers": term}

    def squared_on_body(self, u: np.ndarray) -> np.ndarray:
        """For each cell, ‖u‖² on its body."""
        sums = np.bincount(
            self._bodies, self._by_cell(self._forms.norm, Rows(u))[:, 2], self._count
        )
        return self._mesh.comm.allreduce(sums)[self._bodies]

    def squares(self, rows: Rows, length: Any) -> np.ndarray:
        """Each cell's part of the squared norm of the error's space, with `length` for ℓ."""
        first, second, third = self._by_cell(self._forms.norm, rows).T
        return first + second / length**2 + third / length**4

    def estimate(self, parts: Mapping[str, np.ndarray], *assumptions: str) -> HodgeEstimate:
        """The estimate that has these parts, and takes these sentences on trust."""
        whole = sum(parts.values(), np.zeros_like(self.h))
        named = {f"{name}_squared": values for name, values in {"eta": whole, **parts}.items()}
        first, *others = (cellwise(self._domain, values, name) for name, values in named.items())
        if state_of(self._domain).projections:
            assumptions += ("The error of the curved boundary is estimated, not bounded.",)
        eta = root_of_sum(self._domain, whole)
        return HodgeEstimate(eta, first, {f.name: f for f in others}, (NO_BOUND, *assumptions))

    def _by_cell(self, form: ufl.Form, rows: Rows) -> np.ndarray:
        """A row for each owned cell, with an entry for each component of the test function."""
        given = dict(zip(self._forms.fields, rows, strict=True)) | {self._forms.h: self._sizes}
        values = owned_vector(bind(form, self._spaces, given | self._weights, self._boundary))
        dofmap = self._spaces[form.arguments()[0].ufl_element()].dofmap
        return values.reshape(-1, dofmap.bs)[dofmap.list[: self._mesh.num_owned, 0]]
