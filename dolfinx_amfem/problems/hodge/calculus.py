"""Exterior calculus in vector proxies: the elements, d, δ and the trace that Green's formula has.

This is the only module that knows what a j-form is in each dimension.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import ufl

from dolfinx_amfem.fem.reference import element

type Proxy = Literal["value", "covariant", "contravariant", "density"]
"""How the scalar or the vector that stands for a form changes under a map."""


class _Derivative(NamedTuple):
    """(dv, w) = (v, δw) + ⟨v, tr⋆w⟩, up to the sign of the last term."""

    d: Callable[[Any], Any]
    delta: Callable[[Any], Any]
    trace: Callable[[Any, Any], Any]


def _tangential(w: Any, n: Any) -> Any:
    if not w.ufl_shape:
        return w * ufl.perp(n)
    return ufl.cross(w, n) if len(n) == 3 else ufl.dot(w, ufl.perp(n))


_DERIVATIVES = {
    "grad": _Derivative(ufl.grad, lambda w: -ufl.div(w), ufl.dot),
    "curl": _Derivative(ufl.curl, ufl.curl, _tangential),
    "div": _Derivative(ufl.div, lambda w: -ufl.grad(w), lambda w, n: w * n),
}
_FAMILIES = {
    "trimmed": {"curl": "N1curl", "div": "RT"},
    "full": {"curl": "N2curl", "div": "BDM"},
}


class Complex(NamedTuple):
    """The discrete de Rham complex in which the k-forms have a given family and degree."""

    dim: int
    k: int
    degree: int
    family: str

    def derivative(self, j: int) -> str:
        """What d is on j-forms. The plane has two complexes, one the other turned by 90°."""
        if self.dim == 3:
            return ("grad", "curl", "div")[j]
        return (("curl", "div") if self.k == 2 else ("grad", "curl"))[j]

    def proxy(self, j: int) -> Proxy:
        """That of the j-forms in the range of d."""
        if j in (0, self.dim):
            return "density" if j else "value"
        return "covariant" if self.derivative(j) == "curl" else "contravariant"

    def unknown(self, j: int) -> Proxy:
        """That of the j-forms of `element`."""
        return "value" if j == self.dim else self.proxy(j)

    def element(self, j: int) -> Any:
        """The element of the j-forms."""
        if j == self.dim:
            return element("DG", self.dim, self.degree - 1)
        degree = self.degree + (min(self.k, self.dim - 1) - j if self.family == "full" else 0)
        return element(_FAMILIES[self.family][self.derivative(j)] if j else "P", self.dim, degree)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a value of a k-form."""
        return (self.dim,) if 0 < self.k < self.dim else ()

    @property
    def source_element(self) -> Any:
        """The broken polynomials that hold the projection of the source."""
        return element("DG", self.dim, self.degree, self.shape or None)

    def d(self, j: int, w: Any) -> Any:
        """The exterior derivative of a j-form."""
        return _DERIVATIVES[self.derivative(j)].d(w)

    def delta(self, j: int, w: Any) -> Any:
        """The coderivative of a j-form, cell by cell."""
        return _DERIVATIVES[self.derivative(j - 1)].delta(w)

    def trace(self, j: int, w: Any, normal: Any) -> Any:
        """tr⋆w of a j-form w on facets with this normal. δw is in L² only if it does not jump."""
        return _DERIVATIVES[self.derivative(j - 1)].trace(w, normal)
