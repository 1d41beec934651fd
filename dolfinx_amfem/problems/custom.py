"""A user's own solver and estimator, as a problem for the loop."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from ufl.algorithms import extract_arguments

from dolfinx_amfem.adaptive.protocols import Choices, Steps
from dolfinx_amfem.adaptive.shelf import shelvable
from dolfinx_amfem.core.cache import cache_folder, past_leftovers
from dolfinx_amfem.core.callbacks import supervised
from dolfinx_amfem.core.communicators import comm_of
from dolfinx_amfem.core.parallel import anywhere, collective, largest
from dolfinx_amfem.fem.fields import cellwise, owned_values, root_of_sum
from dolfinx_amfem.io.fingerprint import cell_keys, moments, roughly
from dolfinx_amfem.mesh.domain import Domain, as_domain, state_of

type Fields = dict[str, fem.Function]
type Indicators = fem.Function | ufl.Form

_ON_THE_MESH = "Build it on domain.mesh, anew in each call: every level has its own mesh."


@dataclass(frozen=True, eq=False)
class CustomProblem:
    """Any problem that you can solve and estimate with DOLFINx. All ranks call the functions.

    Attributes:
        solve: From a `Domain` to a dict of `Function`s on `domain.mesh`, by name. Entries that are
            real numbers, the same on all ranks, become `solution.numbers`.
        estimate: From the domain and those functions to the squared indicators: a DG0 `Function`,
            or a UFL form in a DG0 test function. A dict of these gives named parts, which are
            added up.
        norm: From the same arguments to the size that `rtol` is relative to: a number, or a UFL
            form for its square. By default it is the L² norm of all the functions.
        order: The power of h at which η falls at best, for `plot.convergence`.
        name: What summaries and legends call the problem.
    """

    solve: Callable[[Domain], Mapping[str, fem.Function | float]]
    estimate: Callable[[Domain, Fields], Indicators | Mapping[str, Indicators]]
    _: KW_ONLY
    norm: Callable[[Domain, Fields], float | ufl.Form] | None = None
    order: int | None = None
    name: str = "custom problem"

    def __post_init__(self) -> None:
        calls = {"solve(domain)": self.solve, "estimate(domain, fields)": self.estimate}
        if self.norm is not None:
            calls["norm(domain, fields)"] = self.norm
        for call, given in calls.items():
            if not callable(given) or isinstance(given, ufl.Form | ufl.core.expr.Expr):
                raise TypeError(f"CustomProblem needs a function {call}, not {_kind(given)}.")
        if self.order is not None and not (isinstance(self.order, Integral) and self.order >= 1):
            raise ValueError(f"order must be a whole number from 1 up or None, not {self.order!r}.")

    @property
    def _label(self) -> str:
        return self.name

    @property
    def _order(self) -> int | None:
        return self.order

    def _steps(self, choices: Choices) -> "_CustomSteps":
        if choices.method or choices.petsc_options or choices.estimator != "residual":
            raise ValueError(
                "A CustomProblem takes no method, petsc_options or estimator. Make these choices "
                "in its own solve and estimate."
            )
        return _CustomSteps(self)


@shelvable
@dataclass(frozen=True, eq=False, repr=False)
class CustomSolution:
    """What the `solve` of a `CustomProblem` returned.

    Attributes:
        dofs: The unknowns of all the fields, on all ranks.
    """

    problem: CustomProblem
    domain: Domain
    fields: Fields
    numbers: dict[str, float]
    dofs: int
    iterations: int = 0

    def __repr__(self) -> str:
        return f"<Solution: {', '.join(self.fields)}; {self.dofs:,} unknowns>"

    def norm(self) -> float:
        """The problem's `norm`, or else the L² norm of all the fields. Collective."""
        comm, norm = comm_of(self.domain.mesh), self.problem.norm or _square_of_l2_norm
        size = _call(self.domain, "norm", lambda: norm(self.domain, dict(self.fields)))
        with collective(comm):
            is_form = isinstance(size, ufl.Form) and not size.arguments()
            if not (is_form or isinstance(size, Real)):
                raise TypeError(
                    "norm must return a number, or a UFL form without test functions for its "
                    f"square; not {_kind(size)}."
                )
        _check_alike(self.domain, "norm", {"form": 0.0} if is_form else {"number": size})
        if is_form:
            local = _call(self.domain, "norm", lambda: fem.assemble_scalar(_compiled(size)))
            square = comm.allreduce(local)
            size = math.sqrt(square) if square >= 0 else square
        size = comm.bcast(float(size))
        if not 0 <= size < math.inf:
            raise ValueError(f"norm gave {size}. It must be finite and not negative.")
        return size


@shelvable
@dataclass(frozen=True, eq=False, repr=False)
class CustomEstimate:
    """What the `estimate` of a `CustomProblem` returned, as DG0 functions."""

    eta: float
    eta_squared: fem.Function
    parts: Fields
    is_guaranteed: bool = False

    def __repr__(self) -> str:
        return f"<Estimate: eta = {self.eta:.4e}>"


class _CustomSteps(Steps[CustomSolution]):
    def __init__(self, problem: CustomProblem) -> None:
        self._problem, self._longest = problem, 0.0
        self._first: tuple[CustomSolution, CustomEstimate] | None = None  # kept by `fingerprint`

    def solve(self, domain: Domain, earlier: Any, accuracy: float | None) -> CustomSolution:
        if self._first and self._first[0].domain is domain:
            return self._first[0]
        self._first = None
        returned = self._timed(domain, "solve", lambda: self._problem.solve(domain))
        with collective(comm_of(domain.mesh)):
            fields, numbers = _checked_fields(returned, domain)
        _check_alike(domain, "solve", dict.fromkeys(fields, 0.0) | numbers)
        for function in fields.values():
            function.x.scatter_forward()
        with collective(comm_of(domain.mesh)):
            for name, function in fields.items():
                if not np.isfinite(function.x.array).all():
                    raise ValueError(
                        f"solve returned a field {name!r} that is not finite. Its solver may have "
                        "failed: PETSc says so only with the option ksp_error_if_not_converged."
                    )
        numbers = comm_of(domain.mesh).bcast(numbers)
        return CustomSolution(self._problem, as_domain(domain), fields, numbers, _dofs(fields))

    def estimate(self, solution: CustomSolution) -> CustomEstimate:
        if self._first and self._first[0] is solution:
            return self._first[1]
        domain, fields = solution.domain, dict(solution.fields)
        returned = self._timed(domain, "estimate", lambda: self._problem.estimate(domain, fields))
        has_parts = isinstance(returned, Mapping) and len(returned) > 0
        given = dict(returned) if has_parts else {"eta_squared": returned}
        with collective(comm_of(domain.mesh)):
            if has_parts and not all(isinstance(n, str) and n != "eta_squared" for n in given):
                raise TypeError("The parts of an estimate need names, other than 'eta_squared'.")
            for indicators in given.values():
                _check_indicators(indicators, domain)
        _check_alike(domain, "estimate", {n: float(isinstance(given[n], ufl.Form)) for n in given})
        squares = {name: _squares(indicators, domain) for name, indicators in given.items()}
        total = np.sum(list(squares.values()), axis=0)
        parts = {name: cellwise(domain, squares[name], name) for name in squares if has_parts}
        eta = root_of_sum(domain, total)
        return CustomEstimate(eta, cellwise(domain, total, "eta_squared"), parts)

    def fingerprint(self, domain: Domain) -> dict[str, Any]:
        """The results on the initial mesh, since the user's functions cannot be compared."""
        solution = self.solve(domain, None, None)
        self._first = solution, self.estimate(solution)
        mesh, squares = state_of(domain).mesh, owned_values(self._first[1].eta_squared)
        size = max(largest(mesh.comm, function.x.array) for function in solution.fields.values())
        return {
            "kind": "CustomProblem",
            "fields": f"{sorted(solution.fields)} with {solution.dofs} unknowns",
            "indicators on the initial mesh": roughly(
                moments(mesh.comm, cell_keys(mesh), squares), noise=(1e-13 * size) ** 2
            ),
        }

    def _timed(self, domain: Domain, name: str, call: Callable[[], Any]) -> Any:
        started = time.perf_counter()
        result = _call(domain, name, call, self._longest)
        self._longest = max(self._longest, time.perf_counter() - started)
        return result


def _call(domain: Domain, name: str, call: Callable[[], Any], expected: float = 0.0) -> Any:
    comm, where = comm_of(domain.mesh), f"the {name} of a CustomProblem"
    return past_leftovers(comm, lambda: supervised(comm, where, call, expected))


def _compiled(form: ufl.Form) -> fem.Form:
    return fem.form(form, jit_options={"cache_dir": cache_folder()})


def _kind(value: Any) -> str:
    return "None" if value is None else f"a {type(value).__name__}"


def _check_alike(domain: Domain, name: str, values: Mapping[str, Any]) -> None:
    """Refuse a result whose names or numbers differ between the ranks."""
    first = comm_of(domain.mesh).bcast(values)
    is_same = list(first) == list(values) and np.allclose(
        list(first.values()), list(values.values()), rtol=1e-9, atol=0, equal_nan=True
    )
    if anywhere(comm_of(domain.mesh), not is_same):
        raise ValueError(
            f"{name} returned different things on different ranks. Return the same names on all, "
            "and sum an integral over the ranks with comm.allreduce."
        )


def _checked_fields(returned: Any, domain: Domain) -> tuple[Fields, dict[str, float]]:
    advice = 'solve must return a dict of Functions by name, such as {"u": u_h}'
    if not isinstance(returned, Mapping):
        raise TypeError(f"{advice}, not {_kind(returned)}.")
    for name, value in returned.items():
        if not (isinstance(name, str) and isinstance(value, fem.Function | Real)):
            raise TypeError(f"{advice}, but its entry {name!r} is {_kind(value)}.")
        if isinstance(value, fem.Function) and value.function_space.mesh is not domain.mesh:
            raise ValueError(f"solve returned {name!r} on another mesh. {_ON_THE_MESH}")
    fields = {name: f for name, f in returned.items() if isinstance(f, fem.Function)}
    if not fields:
        raise TypeError(f"{advice}, but there is no Function in it.")
    return fields, {name: float(value) for name, value in returned.items() if name not in fields}


def _dofs(fields: Fields) -> int:
    """The unknowns of the fields. Uncollapsed parts of one mixed function count only once."""
    counted: list[Any] = []
    count = 0
    for space in (function.function_space for function in fields.values()):
        index_map = space.dofmap.index_map
        if not (len(space.component()) and any(index_map is other for other in counted)):
            count += index_map.size_global * space.dofmap.index_map_bs
        counted.append(index_map)
    return count


def _check_indicators(indicators: Any, domain: Domain) -> None:
    advice = (
        'estimate must return the squared indicators: a Function in the space ("DG", 0), or a '
        "UFL form in a test function of that space"
    )
    if isinstance(indicators, fem.Function):
        space = indicators.function_space
    elif not isinstance(indicators, ufl.Form):
        raise TypeError(f"{advice}; not {_kind(indicators)}.")
    elif len(arguments := indicators.arguments()) != 1:
        raise TypeError(f"{advice}. This form has {len(arguments)} test and trial functions.")
    elif not all(extract_arguments(term.integrand()) for term in indicators.integrals()):
        raise TypeError(f"{advice}. An integral of this form lacks the test function.")
    else:
        space = arguments[0].ufl_function_space()
    element = space.ufl_element()
    if element.dim != 1 or element.embedded_superdegree or element.is_real:
        raise TypeError(f"{advice}. This is in the space of {element}.")
    if getattr(space, "mesh", None) is not domain.mesh:
        raise ValueError(f"estimate returned indicators on another mesh. {_ON_THE_MESH}")


def _squares(indicators: Indicators, domain: Domain) -> np.ndarray:
    """The checked value on each owned cell."""
    mesh = state_of(domain).mesh
    if isinstance(indicators, ufl.Form):
        form = indicators
        vector = _call(domain, "estimate", lambda: fem.assemble_vector(_compiled(form)))
        vector.scatter_reverse(la.InsertMode.add)
        indicators = fem.Function(form.arguments()[0].ufl_function_space(), vector)
    values = owned_values(indicators)
    rounding = 1e-12 * largest(mesh.comm, values)
    with collective(mesh.comm):
        if (wrong := np.flatnonzero(~np.isfinite(values) | (values < -rounding))).size:
            raise ValueError(
                f"estimate gave the indicator {values[wrong[0]]:g} for the cell at "
                f"{mesh.geometry.near_cell(wrong[0])}. Return squares: finite, and not negative."
            )
    return np.maximum(values, 0)


def _square_of_l2_norm(domain: Domain, fields: Fields) -> ufl.Form:
    return sum(ufl.inner(function, function) * ufl.dx for function in fields.values())
