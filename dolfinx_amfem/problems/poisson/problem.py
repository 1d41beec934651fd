"""The problem. Each argument with data is a term, and names its class.

Terms are sampled in the order of the arguments, so each may use those before it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from numbers import Integral
from typing import Any, Literal

from dolfinx_amfem.adaptive.protocols import Choices
from dolfinx_amfem.fem.data import Data, Datum

from .assembly import terms_of
from .elements import UNSTATED, degree_of, family_of
from .steps import MixedSteps
from .terms.body_force import BodyForce
from .terms.dirichlet import Dirichlet
from .terms.neumann import Neumann
from .terms.permeability import Permeability
from .terms.reaction import Reaction
from .terms.robin import Robin
from .terms.sheets import Sheet, Sheets
from .terms.source import Source
from .terms.total_flow import TotalFlow
from .terms.wells import Wells


@dataclass(frozen=True, eq=False)
class MixedPoisson:
    """σ = −K (∇u − b) and div σ + c u = f, with conditions on the boundary. Bound to no mesh.

    Each datum is a number, a function of `x` written with NumPy or UFL, a `Constant`, a `Function`
    on the initial mesh, a UFL expression of these, or a dict of them by tag, in which the key `...`
    stands for the rest.

    Attributes:
        source: f. It is zero where a dict gives nothing.
        permeability: K, a positive scalar or a symmetric positive definite matrix.
        dirichlet: g_D. With no boundary data at all, u = 0 on the whole boundary.
        neumann: g_N, positive for outflow; or a vector whose normal component it is. A plain
            value, here or for `dirichlet`, covers all that the dicts leave.
        family: "RT" or "BDM".
        degree: The degree of the flux as Basix counts it. The potential is DG of one less.
            With "auto" the loop chooses it, and `solution.problem.degree` is the one it used.
        reaction: c ≥ 0.
        body_force: b, a vector such as ρg.
        robin: For each tag a pair (h, u_out) with h ≥ 0: there σ·n = h (u − u_out).
        total_flow: For each tag the outflow Q through it, a number or a `Constant`. There u is one
            unknown constant; or with a pair (Q, profile), that constant plus the profile.
        point_sources: Triples (position, rate, radius). Each rate is spread evenly over the part
            of its ball that lies in the domain and that no wall parts from its centre.
        sheets: For each tag of interior facets a `Sheet`: a contact resistance, fault or fracture.
        axisymmetric: Whether the 2D domain, in (r, z), is the section of a body of revolution.
            Flows, means, norms and wells are then those of the whole body. The axis r = 0 takes
            no condition. At degree 1 the flux is in BDM, which holds RT and is right on the axis.
    """

    source: Data = field(default=0.0, metadata={"term": Source})
    permeability: Data = field(default=1.0, metadata={"term": Permeability})
    dirichlet: Data | None = field(default=None, metadata={"term": Dirichlet})
    neumann: Data | None = field(default=None, metadata={"term": Neumann})
    family: str = "RT"
    degree: int | Literal["auto"] = UNSTATED
    _: KW_ONLY
    reaction: Data = field(default=0.0, metadata={"term": Reaction})
    body_force: Data | None = field(default=None, metadata={"term": BodyForce})
    robin: Mapping[Any, tuple[Datum, Datum]] | None = field(default=None, metadata={"term": Robin})
    total_flow: Mapping[Any, Any] | None = field(default=None, metadata={"term": TotalFlow})
    point_sources: Sequence[tuple[Any, float, float]] = field(default=(), metadata={"term": Wells})
    sheets: Mapping[Any, Sheet] | None = field(default=None, metadata={"term": Sheets})
    axisymmetric: bool = False

    def __post_init__(self) -> None:
        if self.family not in ("RT", "BDM"):
            raise ValueError(f"Unknown family {self.family!r}. Use 'RT' or 'BDM'.")
        if isinstance(self.degree, Integral) and self.degree >= 1:
            if self.degree is not UNSTATED:
                object.__setattr__(self, "degree", int(self.degree))
        elif not (isinstance(self.degree, str) and self.degree == "auto"):
            raise ValueError(
                f"degree must be a whole number from 1 up, or 'auto', not {self.degree!r}."
            )
        if self.axisymmetric not in (True, False):
            raise TypeError(f"axisymmetric must be True or False, not {self.axisymmetric!r}.")
        object.__setattr__(self, "axisymmetric", bool(self.axisymmetric))
        for argument in fields(self):
            if kind := argument.metadata.get("term"):
                object.__setattr__(self, kind.name, kind.checked(getattr(self, kind.name)))
        greedy = [t.name for t in terms_of(self) if any(tag is ... for tag, _, _ in t.claims())]
        if len(greedy) > 1:
            raise ValueError(
                f"The boundary is covered twice: {greedy[0]} and {greedy[1]} both claim all of it. "
                "Give one of them as a dict by tag."
            )

    @property
    def _label(self) -> str:
        return f"{self.family}{self.degree}"

    @property
    def _order(self) -> int:
        return degree_of(self) + (family_of(self, degree_of(self)) == "BDM")

    def _steps(self, choices: Choices) -> MixedSteps:
        return MixedSteps(self, choices)
