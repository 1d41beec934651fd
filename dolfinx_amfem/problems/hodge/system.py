"""The mixed Hodge Laplacian on one mesh, as UFL forms and as PETSc matrices.

Find σ ∈ V^(k−1), u ∈ V^k and a harmonic p such that for all τ, v and harmonic q

    −(σ, τ) + (u, dτ) = 0,    (dσ, v) + (du, dv) = (f − p, v),    (u, q) = 0.

The left sides of the first two give the symmetric A, whose kernel is the harmonic forms. Vectors
are arrays of the owned dofs: those of σ, then those of u. They vanish where dofs are constrained.
All products have the weights of weights.py.
"""

from functools import cached_property

from petsc4py import PETSc

import numpy as np

from dolfinx_amfem.core.parallel import total
from dolfinx_amfem.fem.linear import own
from dolfinx_amfem.mesh.ordered import OrderedMesh
from dolfinx_amfem.mesh.state import State

from .algebra import scale, times
from .calculus import Complex
from .space import Setting, Space
from .transfers import derivative_matrix


class System:
    """The matrices of `forms` on the mesh of `state`, in a `setting`. Its methods are collective.

    If it `is_coclosed`, the term (σ, τ) is left out. Then δu = 0, and σ is the multiplier of that.

    Attributes:
        u: The space of u.
        sigma: The space of σ; None for k = 0.
        split: Where u begins in a vector.
        bodies: The body of each entry of a vector. A does not couple them.
        dofs: The unknowns on all ranks, the constrained ones included.
    """

    def __init__(
        self, state: State, setting: Setting, forms: Complex, is_coclosed: bool = False
    ) -> None:
        self.is_coclosed = is_coclosed
        self.state, self.setting, self.forms, k = state, setting, forms, forms.k
        self.stack, self.mesh, self.layout = setting.stack, setting.mesh, setting.layout
        self.u, self.sigma = Space(setting, forms, k), Space(setting, forms, k - 1) if k else None
        self.split = self.sigma.size if self.sigma else 0
        self.bodies = np.concatenate([space.bodies for space in (self.sigma, self.u) if space])
        self.dofs = sum(space.index_map.size_global for space in (self.sigma, self.u) if space)

    @cached_property
    def derivative(self) -> PETSc.Mat:
        """d, from σ to u, for 0 < k < n."""
        assert self.sigma is not None
        return derivative_matrix(self.forms.derivative(self.forms.k - 1), self.sigma, self.u)

    @cached_property
    def blocks(self) -> list[list[PETSc.Mat]]:
        """[[−M, Bᵀ], [B, C]], or [[C]] for k = 0."""
        if self.sigma is None:
            return [[self.u.stiffness]]
        if self.setting.is_plain or self.forms.k == self.forms.dim:
            B = self.u.coupling(self.sigma)
        else:  # dσ lies in the space of u
            B = own(self.stack, self.u.mass.matMult(self.derivative))
        negative = own(self.stack, self.sigma.mass.copy())
        scale(negative, self.sigma.is_free[: self.split] * self.is_coclosed - 1.0)
        return [[negative, own(self.stack, B.transpose(PETSc.Mat()))], [B, self.u.stiffness]]

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """A."""
        return own(self.stack, PETSc.Mat().createNest(self.blocks, comm=self.mesh.comm))

    def padded(self, u: np.ndarray) -> np.ndarray:
        """The vector (0, u)."""
        return np.concatenate([np.zeros(self.split), u])

    def noise(self, generator: np.random.Generator) -> np.ndarray:
        """A standard normal number for each free dof of u."""
        return generator.normal(size=self.u.size) * self.u.is_free[: self.u.size]

    def dot(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The product a @ b, where the inner index runs over the dofs of all ranks."""
        return total(self.mesh.comm, a @ b)

    def sum_by_body(self, values: np.ndarray) -> np.ndarray:
        """For each body the sum of the entries of a vector, or of its part σ alone."""
        sums = np.bincount(self.bodies[: len(values)], values, len(self.layout.lengths))
        return total(self.mesh.comm, sums.astype(float))

    def norm(self, u: np.ndarray) -> float:
        """The L² norm of a k-form."""
        return float(np.sqrt(self.dot(u, times(self.u.mass, u))))


def heights(mesh: OrderedMesh) -> np.ndarray:
    """Roughly the least height of each owned and ghost cell."""
    return np.abs(mesh.geometry.determinants) / mesh.geometry.diameters ** (mesh.dim - 1)
