"""Abaqus input files, flat or with parts and instances.

meshio keeps one part of several, knows few element types and puts sets on the wrong elements.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from dolfinx_amfem.mesh.raw import BadMesh, RawMesh
from dolfinx_amfem.mesh.shapes import AS_BOX, as_sets, dimension, distinct, faces_of

from .abaqus_deck import Card, cards, element_type, fields
from .choice import Choice
from .limits import Allowance
from .text import Numbering, Rows, damaged, numbers

_GENERATORS = ("ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy")
_FLATTEN = "Import it into Abaqus/CAE, and write the input file again"

type _Member = tuple["_Scope", np.ndarray, str]
"""Numbers of nodes or elements in a scope, and for a surface which of their faces."""
type _Members = list[_Member]


@dataclass(eq=False)
class _Scope:
    """An instance of a part, or all that is outside of parts. Each has its own numbering.

    Attributes:
        system: The origin and the axes in which nodes are given from here on.
        sets: By kind and name in upper case. The kinds are "nset", "elset", "surface", "material".
            Members are keyed by their `id`, so that naming a set twice does not double it.
        spellings: For the sets that become tags, their names as the file first spells them.
    """

    name: str = ""
    system: tuple[np.ndarray, np.ndarray] = (np.zeros(3), np.eye(3))
    nodes: list[np.ndarray] = field(default_factory=lambda: [np.empty((0, 4))])
    elements: list[tuple[str, np.ndarray]] = field(default_factory=list)
    sets: dict[tuple[str, str], dict[int, _Member]] = field(default_factory=dict)
    spellings: dict[tuple[str, str], str] = field(default_factory=dict)


def read_abaqus(path: Path, content: bytes, choose: Choice) -> RawMesh:
    """Element sets and materials become cell tags, and surfaces and node sets facet tags."""
    if re.match(rb"(\s*#.*)*\s*\d+(\s+\d+){4}\s", content):
        raise BadMesh("it is in the format AVS-UCD, not Abaqus's. Give it the ending .avs")
    allowance = Allowance(path)
    deck = _Deck([*cards(path, content, allowance)], allowance)
    return deck.mesh(choose)


class _Deck:
    def __init__(self, all_cards: list[Card], allowance: Allowance) -> None:
        self._allowance = allowance
        self._top = _Scope()
        self._instances: dict[str, _Scope] = {}
        self._notes: list[str] = []
        # F3D4 is a tetrahedron in CalculiX, but in Abaqus a face of a cavity with this keyword.
        self._has_cavities = any(card.keyword == "fluidproperty" for card in all_cards)
        self._read(iter(all_cards))

    def _read(self, stream: Iterator[Card]) -> None:
        parts: dict[str, tuple[str, list[Card]]] = {}
        for card in stream:
            if card.keyword == "part":
                name = card.options["name"]
                parts[name.upper()] = name, _until(stream, "part")
            elif card.keyword == "instance":
                if (part := card.options.get("part", "").upper()) not in parts:
                    raise BadMesh(f"an instance is of a part that it does not define. {_FLATTEN}")
                own = _until(stream, "instance")
                _place(self._instance(card.options["name"], parts[part][1] + own), card.data)
            else:
                self._apply(self._top, card)
        if not self._instances:
            for name, part_cards in parts.values():
                self._instance(name, part_cards)

    def _instance(self, name: str, own: list[Card]) -> _Scope:
        scope = self._instances[name.upper()] = _Scope(name)
        self._allowance.unpack(sum(len(card.data) for card in own))
        for card in own:
            self._apply(scope, card)
        return scope

    def _apply(self, scope: _Scope, card: Card) -> None:
        keyword, options, data = card
        if keyword in _GENERATORS and data.strip():
            raise BadMesh(
                f"it makes or moves nodes or elements with *{keyword.upper()}. {_FLATTEN}"
            )
        if keyword == "system":
            scope.system = _system(numbers(data.replace(",", " ")))
        elif keyword == "node":
            if options.get("system", "R").upper() != "R":
                raise BadMesh(f"its nodes are not in Cartesian coordinates. {_FLATTEN}")
            scope.nodes.append(table := _nodes(data))
            table[:, 1:] = scope.system[0] + table[:, 1:] @ scope.system[1]
            self._extend(scope, "nset", card, [(scope, table[:, 0], "")])
        elif keyword == "element":
            scope.elements.append(block := self._elements(options["type"].upper(), data))
            self._extend(scope, "elset", card, [(scope, block[1][:, 0], "")])
        elif keyword in ("nset", "elset"):
            self._extend(scope, keyword, card, self._listed(scope, card))
        elif keyword == "surface":
            self._surface(scope, card)
        elif keyword.endswith("section") and {"elset", "material"} <= options.keys():
            self._extend(scope, "material", card, self._find(scope, "elset", options["elset"]))

    def _elements(self, kind: str, data: str) -> tuple[str, np.ndarray]:
        data = data.replace(",", " ")
        if (known := element_type(kind)) is None or (self._has_cavities and kind == "F3D4"):
            self._notes.append(f"Its elements of type {kind} are left out.")
            return "", np.unique(Rows(data).take(0, 1))[:, None]
        if "AX" in kind:
            self._notes.append(f"Its elements of type {kind} are read as plane, not axisymmetric.")
        if len(values := numbers(data)) % (1 + known[1]):
            raise damaged(f"an element of type {kind} has not {known[1]} nodes")
        table = values.reshape(-1, 1 + known[1])
        return known[0], table[:, [0, 1, 3, 2]] if known == ("line", 3) else table  # ends first

    def _extend(self, scope: _Scope, kind: str, card: Card, members: _Members) -> None:
        if name := card.options.get("name" if card.keyword == "surface" else kind):
            scope.sets.setdefault((kind, name.upper()), {}).update((id(m), m) for m in members)
            if "internal" not in card.options and not name.startswith("_"):
                scope.spellings.setdefault((kind, name.upper()), name)

    def _listed(self, scope: _Scope, card: Card) -> _Members:
        if "instance" in card.options:
            scope = self._instances[card.options["instance"].upper()]
        if card.keyword == "nset" and "elset" in card.options:
            return [
                (owner, table[np.isin(table[:, 0], listed), 1:].ravel(), "")
                for owner, listed, _ in self._find(scope, "elset", card.options["elset"])
                for _, table in owner.elements
            ]
        if "generate" in card.options:
            lines = [[*map(int, fields(line)), 1] for line in card.data.split("\n") if line.strip()]
            ranges = [(first, last + 1, step) for first, last, step, *_ in lines]
            if any(step == 0 for *_, step in ranges):
                raise BadMesh("a set has GENERATE with a step of 0. Correct that")
            self._allowance.generate(sum(max((b - a) // step, 0) for a, b, step in ranges))
            return [(scope, np.arange(*bounds), "") for bounds in ranges]
        if not re.search(r"[^\d\s,]", card.data):
            return [(scope, numbers(card.data.replace(",", " ")), "")]
        return [
            part for word in fields(card.data) for part in self._find(scope, card.keyword, word)
        ]

    def _surface(self, scope: _Scope, card: Card) -> None:
        kind = card.options.get("type", "element").lower()
        lines = [[*fields(line), ""] for line in card.data.split("\n") if line.strip()]
        if kind not in ("element", "node") or card.options.keys() & {"combine", "crop"}:
            self._notes.append(
                f"Its surface {card.options['name']!r} is left out: it lists no faces."
            )
        elif kind == "node":
            nodes = [part for line in lines for part in self._find(scope, "nset", line[0])]
            self._extend(scope, "nset", card, nodes)
        else:
            listed: dict[tuple[_Scope, str], list[np.ndarray]] = {}
            for word, face, *_ in lines:
                for owner, elements, _ in self._find(scope, "elset", word):
                    listed.setdefault((owner, face.upper()), []).append(elements)
            faces = [
                (owner, np.concatenate(v), face or "free") for (owner, face), v in listed.items()
            ]
            self._extend(scope, "surface", card, faces)

    def _find(self, scope: _Scope, kind: str, word: str) -> _Members:
        """A number or the name of a set, perhaps after that of an instance."""
        if (kind, word.upper()) in scope.sets:
            members = list(scope.sets[kind, word.upper()].values())
            self._allowance.generate(sum(len(listed) for _, listed, _ in members))
            return members
        if word.isdigit():
            return [(scope, np.array([int(word)]), "")]
        instance, _, rest = word.upper().partition(".")
        if instance in self._instances:
            return self._find(self._instances[instance], kind, rest)
        self._notes.append(f"It refers to the set {word!r} without defining it.")
        return []

    def mesh(self, choose: Choice) -> RawMesh:
        """All instances, or the one that the user names."""
        scopes = kept = [self._top, *self._instances.values()]
        if choose.mesh_name is not None and self._instances:
            kept = [self._instances[choose.mesh([scope.name for scope in scopes[1:]]).upper()]]
        tables = [np.concatenate(scope.nodes) for scope in scopes]
        mesh = RawMesh(np.concatenate(tables)[:, 1:], notes=self._notes)
        if len(mesh.points) == 0:
            raise BadMesh("it has no *NODE, as an Abaqus mesh has. Convert it to .msh or .vtu")
        starts = np.cumsum([0, *map(len, tables)])
        placed = {
            s: _Placed(s, t[:, 0], n) for s, t, n in zip(scopes, tables, starts, strict=False)
        }
        for part in map(placed.__getitem__, kept):
            if part.repeats_numbers and any(scope.sets for scope in scopes):
                raise BadMesh("two of its elements have the same number. Number them afresh")
            for shape, nodes in part.blocks:
                if shape:
                    mesh.add(shape, nodes)
        groups: dict[tuple[str, str], _Members] = {}
        for scope in scopes:
            for key, name in scope.spellings.items():
                # Several instances may have a set of one name. The plain name is their union.
                is_apart = scope.name and len(self._instances) > 1 and key[0] != "material"
                members = [member for member in scope.sets[key].values() if member[0] in kept]
                for label in (name, f"{scope.name}.{name}") if is_apart else (name,):
                    if members or kept is scopes:
                        groups.setdefault((key[0], label), []).extend(members)
        _add_groups(mesh, groups, placed)
        return mesh


class _Placed:
    """The nodes and elements of a scope, as indices into the points of the whole mesh."""

    def __init__(self, scope: _Scope, node_numbers: np.ndarray, start: int) -> None:
        self._node_numbers, self._start = node_numbers, start
        position = Numbering(node_numbers)
        self.blocks = [(shape, start + position(table[:, 1:])) for shape, table in scope.elements]
        given = [table[:, 0] for _, table in scope.elements]
        self._starts, known = (
            np.cumsum([0, *map(len, given)]),
            np.concatenate([np.empty(0), *given]),
        )
        self._order = np.argsort(known)
        self._ranked = np.append(known[self._order], -1)
        self.repeats_numbers = bool((np.diff(self._ranked[:-1]) == 0).any())

    def nodes(self, listed: np.ndarray) -> np.ndarray:
        return self._start + np.flatnonzero(np.isin(self._node_numbers, listed))

    def lacks(self, listed: np.ndarray) -> bool:
        return len(self._positions(listed)) < len(np.unique(listed))

    def _positions(self, listed: np.ndarray) -> np.ndarray:
        places = np.searchsorted(self._ranked[:-1], listed)
        return np.unique(self._order[places[self._ranked[places] == listed]])

    def elements(self, listed: np.ndarray, face: str) -> Iterator[tuple[str, np.ndarray]]:
        """The shapes and the nodes of the listed elements, or of one face of each."""
        positions = self._positions(listed)
        ends = np.searchsorted(positions, self._starts)
        for i in np.flatnonzero(np.diff(ends)):
            shape, nodes = self.blocks[i]
            rows = nodes[positions[ends[i] : ends[i + 1]] - self._starts[i]]
            if shape and (face in ("", "SPOS", "SNEG") or dimension(shape) < 2):
                yield shape, rows
            elif shape and face == "free":
                yield from _free_faces(rows, shape, self.blocks)
            elif shape:
                faces = {str(i): found for i, found in enumerate(faces_of(shape), start=1)}
                if face[1:] not in faces:
                    raise BadMesh(
                        f"a surface has the face {face}, which a {shape} has not. Correct that"
                    )
                yield faces[face[1:]][0], rows[:, faces[face[1:]][1]]


def _free_faces(
    rows: np.ndarray, shape: str, blocks: list[tuple[str, np.ndarray]]
) -> Iterator[tuple[str, np.ndarray]]:
    """The faces of some elements that no other element of the blocks has."""
    every = [
        nodes[:, np.take(corners, AS_BOX[facet])]
        for kind, nodes in [(shape, rows), *blocks]
        if kind and dimension(kind) == dimension(shape)
        for facet, corners in faces_of(kind)
    ]
    kind, count = distinct(np.concatenate(every))[1], len(rows) * len(faces_of(shape))
    is_free = (np.bincount(kind[count:])[kind[:count]] == 1).reshape(-1, len(rows))
    for (facet, corners), chosen in zip(faces_of(shape), is_free, strict=True):
        yield facet, rows[chosen][:, corners]


def _add_groups(
    mesh: RawMesh, groups: dict[tuple[str, str], _Members], placed: dict[_Scope, _Placed]
) -> None:
    """Sets with the same members share a number, so that `MeshTags` show them all."""
    found: dict[tuple[int, str], list[tuple[str, np.ndarray]]] = {}
    major, top = set(), mesh.dim
    for (kind, name), members in groups.items():
        if kind == "nset":
            nodes = [placed[scope].nodes(listed) for scope, listed, _ in members]
            mesh.node_sets[name] = np.concatenate([np.empty(0, np.int64), *nodes])
            continue
        if not members or any(placed[scope].lacks(listed) for scope, listed, _ in members):
            mesh.notes.append(f"Its set {name!r} is empty or lists elements that it does not have.")
        for scope, listed, face in members:
            for shape, rows in placed[scope].elements(listed, face):
                found.setdefault((dimension(shape), name), []).append((shape, rows))
        # Gmsh names a set after each entity of the geometry.
        if kind != "elset" or not re.fullmatch(r"(Line|Surface|Volume)\d+", name):
            major |= {(top if kind == "material" else dim, name) for dim in range(top + 1)}
    if materials := {(top, name) for kind, name in groups if kind == "material"}:
        major = {group for group in major if group[0] != top} | materials
    by_members: dict[tuple[int, bytes], int] = {}
    shown = set()
    for (dim, name), parts in found.items():
        corners = np.concatenate([rows[:, AS_BOX[shape]] for shape, rows in parts])
        key = dim, as_sets(corners[distinct(corners)[0]]).tobytes()
        if key not in by_members:
            by_members[key] = len(by_members) + 1
            for shape, rows in parts:
                mesh.add(shape, rows, by_members[key])
        if dim >= top - 1 or (dim, name) in major:
            mesh.names.setdefault(dim, {})[name] = by_members[key]
        if (dim, name) in major:
            shown.add((dim, by_members[key]))
    mesh.minor = {(dim, number) for (dim, _), number in by_members.items()} - shown


def _until(stream: Iterator[Card], keyword: str) -> list[Card]:
    inside: list[Card] = []
    for card in stream:
        if card.keyword == f"end{keyword}":
            return inside
        inside.append(card)
    raise damaged(f"its last *{keyword.upper()} has no end")


def _nodes(data: str) -> np.ndarray:
    """The number and three coordinates of each node. Those that are left out are 0."""
    rows = Rows(re.sub(r",(?=[ \t]*,)", ",0", data).replace(",", " "))
    table = np.zeros((len(rows), 4))
    for column in range(4):
        table[rows.widths > column, column] = rows.take(column, 1, rows.widths > column)[:, 0]
    return table


def _system(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The origin and the axes, from up to three points: the origin, one on x, one in xy."""
    origin, *others = np.pad(values, (0, -len(values) % 3 if len(values) else 3)).reshape(-1, 3)
    if not others:
        return origin, np.eye(3)
    along = others[0] - origin
    normal = np.cross(along, others[1] - origin) if others[1:] else np.array([0.0, 0.0, 1.0])
    across = np.cross(normal, along)
    axes = np.array([np.cross(across, normal), across, normal])
    return origin, axes / np.linalg.norm(axes, axis=1, keepdims=True)


def _place(instance: _Scope, data: str) -> None:
    """Shift an instance, and then turn it about an axis through two points."""
    from scipy.spatial.transform import Rotation  # slow to import

    lines = [numbers(line.replace(",", " ")) for line in data.split("\n") if line.strip()]
    table = np.concatenate(instance.nodes)
    for line in lines:
        if len(line) <= 3:
            table[:, 1 : 1 + len(line)] += line
        else:
            axis = (line[3:6] - line[:3]) / np.linalg.norm(line[3:6] - line[:3])
            turn = Rotation.from_rotvec(line[6] * axis, degrees=True)
            table[:, 1:] = line[:3] + turn.apply(table[:, 1:] - line[:3])
    instance.nodes = [table]
