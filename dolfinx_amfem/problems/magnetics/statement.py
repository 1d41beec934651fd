"""The data of the problem, checked as far as can be without a mesh."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from numbers import Integral, Real
from types import MappingProxyType
from typing import Any

import numpy as np
import numpy.typing as npt

from dolfinx_amfem.fem.data import Data, frozen, pieces
from dolfinx_amfem.mesh.tags import Tag
from dolfinx_amfem.problems.hodge.materials import checked_material
from dolfinx_amfem.problems.hodge.statement import positive

MU_0 = 4e-7 * math.pi
"""In H/m. The package works with relative permeabilities and B/μ₀, so all its fields are in A/m."""


@dataclass(frozen=True)
class Coil:
    """A winding through tagged cells.

    In 3D its current is that of a solid conductor, found on the initial mesh. In 2D it is uniform.

    Attributes:
        tag: The cells. In 3D they form a loop, or end on walls with a given B·n.
        cut: In 3D, a facet tag with one whole cross-section of those cells.
        direction: In 3D, a vector along which the current crosses the cut. In 2D, 1 for a current
            along z, which is the default, or −1 for one against it.
        current: That of one turn, in amperes.
        turns: How many turns there are.
    """

    tag: Tag
    _: KW_ONLY
    cut: Tag | None = None
    direction: npt.ArrayLike | None = None
    current: float = 1.0
    turns: float = 1

    def __post_init__(self) -> None:
        for tag in (self.tag, *([] if self.cut is None else [self.cut])):
            if not isinstance(tag, str | Integral):
                raise TypeError(f"A Coil takes the name or the number of a tag, not {tag!r}.")
        for name, least in (("current", -math.inf), ("turns", 0)):
            value = getattr(self, name)
            if not (isinstance(value, Real) and least < float(value) < math.inf):
                kind = "finite" if least else "positive"
                raise ValueError(f"{name} must be a {kind} number, not {value!r}.")
            object.__setattr__(self, name, float(value))
        if self.direction is not None:
            direction = frozen("direction", self.direction)
            if (
                callable(direction)
                or np.shape(direction) not in ((), (3,))
                or not np.any(direction)
            ):
                raise ValueError(
                    "direction must be a vector of three numbers other than zero, or in 2D 1 or "
                    f"-1; not {self.direction!r}."
                )
            object.__setattr__(self, "direction", tuple(np.ravel(direction).tolist()))


@dataclass(frozen=True, eq=False, kw_only=True)
class Statement:
    """The base of `Magnetostatics`, which describes the attributes."""

    permeability: Data = 1
    remanence: Data | None = None
    current_density: Data | None = None
    coils: Mapping[str, Coil] | None = None
    tangential_h: Mapping[Any, npt.ArrayLike] | None = None
    normal_b: npt.ArrayLike = 0.0
    degree: int = 1

    def __post_init__(self) -> None:
        checked = {
            "permeability": checked_material("permeability", self.permeability),
            "degree": positive("degree", self.degree),
            "coils": _checked_coils(self.coils),
        }
        for name in ("remanence", "current_density", "tangential_h", "normal_b"):
            if (data := getattr(self, name)) is not None:
                checked[name] = frozen(name, data)
        walls = pieces("tangential_h", checked.get("tangential_h"))
        for _, label, value in [*walls, (..., "normal_b", checked.get("normal_b"))]:
            is_zero = isinstance(value, float) and value == 0
            if not (is_zero or (isinstance(value, np.ndarray) and value.shape in ((2,), (3,)))):
                raise ValueError(
                    f"{label} must be 0.0, or the vector of a uniform field; not {value!r}."
                )
        for name, value in checked.items():
            object.__setattr__(self, name, value)


def uniform_field(label: str, value: Any, dim: int) -> np.ndarray:
    """The vector for a wall's `value`, in `dim` dimensions. Messages call it `label`."""
    if np.shape(value) not in ((), (dim,)):
        raise ValueError(f"{label} has {len(value)} components, but the mesh needs {dim}.")
    return np.zeros(dim) + value


def _checked_coils(coils: Any) -> Mapping[str, Coil]:
    coils = {} if coils is None else coils
    if not (isinstance(coils, Mapping) and all(isinstance(c, Coil) for c in coils.values())):
        raise TypeError(f"coils must be a dict from names to Coil objects, not {coils!r}.")
    return MappingProxyType(dict(coils))
