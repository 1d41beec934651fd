"""Let a sweep keep any number of results, though MPI has communicators for only a few hundred.

When they run short, the oldest solutions and estimates trade their domain and functions for plain
arrays. Reading such a field builds them again, which is collective. All other fields stay as they
are, and until there is a shortage nothing changes at all. A class takes part by `@shelvable`.
"""

import copy
import gc
import weakref
from collections.abc import Callable
from dataclasses import MISSING, Field, fields, is_dataclass
from typing import Any

from mpi4py import MPI

from dolfinx import fem

from dolfinx_amfem.core.communicators import comm_of, has_spare, is_like, require_spare
from dolfinx_amfem.fem.fields import as_function, as_rows
from dolfinx_amfem.mesh.domain import Domain
from dolfinx_amfem.mesh.stored import StoredDomain, survivor

_RESERVE = 300  # communicators, for the next run and the user's own meshes
_IN_USE = 16  # so many of the newest solutions and estimates are never stored
_AT_ONCE = 32  # so many are stored before the communicators are counted again
_HOME, _STORED = "_shelf_domain", "_shelf_fields"  # keys in the `vars` of a solution or estimate

_awake: dict[int, weakref.ref] = {}  # not stored, oldest first, by a number that all ranks share
_stored_domains: weakref.WeakKeyDictionary[Domain, StoredDomain] = weakref.WeakKeyDictionary()


def shelvable[T](kind: type[T]) -> type[T]:
    """Make the fields of a dataclass lazy, so that they can be stored. Put it above `@dataclass`.

    Domains and functions are found in its fields and in the lists, tuples, dicts and dataclasses
    there. Any other object that holds a mesh keeps that mesh's communicators.
    """
    for field in fields(kind):  # type: ignore[arg-type]
        setattr(kind, field.name, _LazyField(field))
    return kind


class _LazyField:
    """Restores a stored field. Python calls it only while the instance lacks the attribute."""

    def __init__(self, field: Field) -> None:
        self._name, self._default = field.name, field.default

    def __get__(self, holder: Any, kind: type) -> Any:
        if self._name in getattr(holder, _STORED, ()):
            _restore(holder)
            return vars(holder)[self._name]
        if self._default is MISSING:
            raise AttributeError(self._name)
        return self._default


def register(holder: Any, domain: Domain) -> None:
    """Note a solution or an estimate that the user may keep. Collective."""
    for number, reference in list(_awake.items()):
        if reference() is None or reference() is holder:
            del _awake[number]
    number = comm_of(domain.mesh).allreduce(max(_awake, default=0) + 1, MPI.MAX)
    if _lazy_fields(holder):
        vars(holder)[_HOME] = domain
        _awake[number] = weakref.ref(holder)


def make_room(comm: MPI.Intracomm) -> None:
    """Store the oldest solutions and estimates if communicators are short. Collective."""
    if comm.allreduce(len(_awake), MPI.MIN) > _IN_USE and not has_spare(comm, _RESERVE):
        gc.collect()
        holders = {n: holder for n, reference in _awake.items() if (holder := reference())}
        mine = {n for n, h in holders.items() if is_like(vars(h)[_HOME].mesh.comm, comm)}
        oldest = sorted(set.intersection(*comm.allgather(mine)))[:-_IN_USE]
        while oldest and not has_spare(comm, 2 * _RESERVE):
            for number in oldest[:_AT_ONCE]:
                del _awake[number]
                _store(holders[number])
            del oldest[:_AT_ONCE]


def stored(domain: Domain) -> StoredDomain:
    """A way to a domain that holds none of its communicators. Collective."""
    return StoredDomain(domain, comm_of(domain.mesh))


class _StoredFunction:
    def __init__(self, function: fem.Function, domain: Domain) -> None:
        self._function = weakref.ref(function)
        self._parts = function.ufl_element(), as_rows(domain, function), function.name

    def restore(self, domain: Domain) -> fem.Function:
        function = survivor(comm_of(domain.mesh), self._function)
        if function is None or function.function_space.mesh is not domain.mesh:
            function = as_function(domain, *self._parts)
            self._function = weakref.ref(function)
        return function


def _store(holder: Any) -> None:
    attributes, domain = vars(holder), vars(holder)[_HOME]
    if domain not in _stored_domains:
        _stored_domains[domain] = stored(domain)

    def shelved(item: Any) -> Any:
        if isinstance(item, fem.Function) and item.function_space.mesh is domain.mesh:
            return item if item.ufl_element().is_quadrature else _StoredFunction(item, domain)
        return _stored_domains[domain] if item is domain else item

    names = {_HOME, *_lazy_fields(holder)} - {"problem"}  # the user's own object stays as it is
    given = {name: value for name, value in attributes.items() if name in names}
    changed = {n: new for n, old in given.items() if (new := _mapped(old, shelved)) is not old}
    attributes[_STORED] = changed
    for name in changed:
        del attributes[name]


def _restore(holder: Any) -> None:
    attributes = vars(holder)
    home = attributes[_STORED][_HOME]
    make_room(home.comm)
    require_spare(home.comm)
    domain = home.restore()
    _stored_domains[domain] = home

    def restored(item: Any) -> Any:
        if isinstance(item, _StoredFunction):
            return item.restore(domain)
        return domain if item is home else item

    attributes.update(_mapped(attributes[_STORED], restored))
    del attributes[_STORED]
    register(holder, domain)


def _lazy_fields(holder: Any) -> list[str]:
    return [name for name, item in vars(type(holder)).items() if isinstance(item, _LazyField)]


def _mapped(value: Any, change: Callable[[Any], Any]) -> Any:
    """The value with its items changed at any depth; the very same value if none changes."""
    if isinstance(value, dict):
        items = _mapped(old := list(value.values()), change)
        return value if items is old else dict(zip(value, items, strict=True))
    if isinstance(value, list | tuple):
        items = [_mapped(item, change) for item in value]
        if all(new is old for new, old in zip(items, value, strict=True)):
            return value
        return getattr(value, "_make", type(value))(items)
    if is_dataclass(value) and not isinstance(value, type) and hasattr(value, "__dict__"):
        if _HOME in vars(value) or _STORED in vars(value):  # another holder, stored by itself
            return value
        if (items := _mapped(vars(value), change)) is not vars(value):
            value = copy.copy(value)
            vars(value).update(items)
        return value
    return change(value)
