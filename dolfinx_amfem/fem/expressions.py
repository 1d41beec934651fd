"""UFL expressions of x, Constants and Functions, evaluated at any points.

Each Function, and each derivative of one, enters the kernel as a constant that changes from point
to point. So the Functions may live on different meshes, and a new mesh compiles nothing.
"""

import math
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, jit
from ufl.algorithms import expand_derivatives, extract_arguments, extract_coefficients
from ufl.algorithms.analysis import extract_constants, extract_type
from ufl.algorithms.signature import compute_expression_signature

from dolfinx_amfem.core.cache import compile_safely
from dolfinx_amfem.core.native import mesh_loops

from .forms import abstract_mesh, address, once, placeholder
from .polynomials import Polynomials
from .reference import element

type Field = Polynomials | int
"""A field on the straight cells, or the order of a derivative of their displacement."""

_MOST_FACTORS = 8


def as_expression(function: Any, dim: int) -> Any:
    """A UFL expression, or what a function gives for UFL's x; checked."""
    is_ufl = isinstance(function, ufl.core.expr.Expr)
    value = function if is_ufl else function(ufl.SpatialCoordinate(abstract_mesh(dim)))
    expression = ufl.as_tensor(value) if isinstance(value, list | tuple) else ufl.as_ufl(value)
    geometry = extract_type(expression, ufl.classes.GeometricQuantity)
    inputs = [*extract_coefficients(expression), *extract_constants(expression)]
    if (
        extract_arguments(expression)
        or extract_type(expression, ufl.classes.ComplexValue)
        or extract_type(expression, ufl.classes.Restricted)
        or not all(isinstance(x, ufl.SpatialCoordinate) and len(x) == dim for x in geometry)
        or not all(isinstance(f, fem.Function | fem.Constant) for f in inputs)
        or any(np.dtype(f.dtype).kind == "c" for f in inputs)
    ):
        raise ValueError(
            "it may hold only x, real numbers, Constants and Functions; interpolate anything else "
            "into a Function"
        )
    return expression


def smooth_degree(expression: Any) -> float:
    """The degree of a polynomial; infinite for one with plane waves in it; otherwise NaN.

    Only sums and products of few factors pass, each a coordinate, a Function or a plane wave. Those
    cannot vanish at all points of a cell's quadrature and rise in between. Whatever is not known
    to be such an expression gives NaN.
    """
    C = ufl.classes
    linear: tuple[Any, ...] = (
        C.Sum,
        C.Indexed,
        C.IndexSum,
        C.ComponentTensor,
        C.ListTensor,
        C.Variable,
    )
    linear += (C.CompoundDerivative, C.Transposed, C.Trace, C.Sym, C.Skew, C.Perp)
    known: dict[Any, float] = {}
    waves = []

    def factors(node: Any) -> float:
        if isinstance(node, ufl.Coefficient):
            return node.ufl_element().embedded_superdegree
        if node not in known:
            known[node] = combine(node, [factors(operand) for operand in node.ufl_operands])
        return known[node]

    def combine(node: Any, counts: list[float]) -> float:
        if not any(counts):
            return float(isinstance(node, C.GeometricQuantity))
        if isinstance(node, linear):
            return np.max(counts)
        if isinstance(node, C.Product | C.Inner | C.Dot | C.Outer | C.Cross):
            return sum(counts)
        if isinstance(node, C.Division) and counts[1] == 0:
            return counts[0]
        if isinstance(node, C.Power) and isinstance(power := node.ufl_operands[1], C.IntValue):
            return counts[0] * int(power) if int(power) >= 0 else math.nan
        if isinstance(node, C.Sin | C.Cos) and counts[0] == 1:
            waves.append(node)
            return 1
        return math.nan

    count = factors(expression)
    return (math.inf if waves else count) if count <= _MOST_FACTORS else math.nan


class Expression:
    """A compiled expression. Making one is collective.

    Args:
        comm: The communicator.
        dim: The dimension of x.
        expression: What `as_expression` gave.
        sample: The values (cells, points, components) of a field where the expression is wanted.
        is_bent: Whether the domain is bent.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        dim: int,
        expression: Any,
        sample: Callable[[Field], np.ndarray],
        is_bent: bool,
    ) -> None:
        expression, inputs = _with_stand_ins(expression, dim, is_bent)
        constants = extract_constants(expression)
        numbering = {abstract_mesh(dim): 0} | {constant: i for i, constant in enumerate(constants)}
        signature = f"{dim} {compute_expression_signature(expression, numbering)}"

        def make(comm: MPI.Intracomm, options: dict[str, Any]) -> Any:
            at_origin = (expression, np.zeros((1, dim)))
            return jit.ffcx_jit(comm, at_origin, {"scalar_type": np.float64}, options)

        self._dim, self._shape = dim, expression.ufl_shape
        self._kernel = once(comm, signature, lambda: compile_safely(comm, signature, make))
        self._inputs = [
            sample(given) if isinstance(given, Polynomials | int) else np.ravel(given.value)
            for given in map(inputs.__getitem__, constants)
        ]

    def __call__(self, points: np.ndarray, cells: slice) -> np.ndarray:
        """The values at the points (n, 3) of some of the cells, in turn."""
        varies = any(given.ndim > 1 for given in self._inputs)
        count = len(points) if varies else 1
        columns = [
            given[cells].reshape(count, -1) if given.ndim > 1 else np.tile(given, (count, 1))
            for given in self._inputs
        ]
        constants = np.hstack([*columns, np.zeros((count, 1))])
        values = np.zeros((len(points), *self._shape))
        mesh_loops(self._dim).evaluate_expression(
            kernel=address(self._kernel[1], self._kernel[0]),
            count=len(points),
            points=np.ascontiguousarray(points),
            constants=constants,
            stride=constants.shape[1] * varies,
            width=math.prod(self._shape),
            values=values,
        )
        return values


def _with_stand_ins(
    expression: Any, dim: int, is_bent: bool
) -> tuple[Any, dict[ufl.Constant, Any]]:
    """An expression of x and abstract constants, and the Constant or field that each stands for."""
    mesh = abstract_mesh(dim)
    inputs: dict[ufl.Constant, Any] = {}

    def stand_in(given: Any, shape: tuple[int, ...]) -> ufl.Constant:
        # Fixed counts keep the signature apart from the running count of Constants.
        constant = ufl.Constant(mesh, shape, count=len(inputs))
        inputs[constant] = given
        return constant

    abstract = dict.fromkeys(
        extract_type(expression, ufl.SpatialCoordinate), ufl.SpatialCoordinate(mesh)
    )
    abstract |= {given: stand_in(given, given.ufl_shape) for given in extract_constants(expression)}
    functions = extract_coefficients(expression)
    abstract |= {f: placeholder(element("DG", dim, 1, f.ufl_shape or None)) for f in functions}
    expression = ufl.replace(expression, abstract)
    if not functions:
        return expression, inputs

    expression, sampled = expand_derivatives(expression), {}
    fields: dict[Any, Field] = {abstract[f]: Polynomials.of(f) for f in functions}
    if is_bent:
        fields[change := placeholder(element("DG", dim, 1, (dim, dim)))] = 1
        elements = {abstract[f]: f.ufl_element() for f in functions}
        expression = _on_straight_cells(expression, elements, ufl.Identity(dim) + change)
    gradients = _gradients(expression)
    for term, field in fields.items():
        sampled[term] = stand_in(field, term.ufl_shape)
        while term in gradients:
            term, field = gradients[term], field + 1 if isinstance(field, int) else field.gradient()
            sampled[term] = stand_in(field, term.ufl_shape)
    return ufl.replace(expression, sampled), inputs


def _gradients(expression: Any) -> dict[Any, Any]:
    return {grad.ufl_operands[0]: grad for grad in extract_type(expression, ufl.classes.Grad)}


def _on_straight_cells(expression: Any, elements: dict[Any, Any], DF: Any) -> Any:
    """The same expression, once its terms and its gradients are those of the straight cells."""
    gradients, true = _gradients(expression), {}
    for term, given in elements.items():
        true[term] = value = _pushed_forward(term, given, DF)
        while term in gradients:
            term, value = gradients[term], ufl.dot(ufl.grad(value), ufl.inv(DF))
            true[term] = value
    return expand_derivatives(ufl.replace(expression, true))


def _pushed_forward(value: Any, given: Any, DF: Any) -> Any:
    """A value of a straight cell on the bent one, by the Piola map of the `given` element."""
    if given.is_mixed:
        entries, result = iter(value), []
        for part in given.sub_elements:
            shape = ufl.FunctionSpace(abstract_mesh(DF.ufl_shape[0]), part).value_shape
            own = np.array([next(entries) for _ in np.ndindex(shape)]).reshape(shape)
            pushed = _pushed_forward(ufl.as_tensor(own.tolist()), part, DF)
            result += [pushed[index] for index in np.ndindex(shape)]
        return ufl.as_vector(result)
    kind = given.basix_element.map_type.name.lower()
    if kind in ("identity", "l2piola"):
        return value if kind == "identity" else value / ufl.det(DF)
    A = DF / ufl.det(DF) if "contravariant" in kind else ufl.inv(DF).T
    return A * value * A.T if "double" in kind else A * value
