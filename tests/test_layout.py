"""Imports point one way and form no circle, and a name with an underscore stays in its module."""

import ast
import subprocess
import sys
from collections import defaultdict
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name

import pytest
from support import ROOT

pytestmark = pytest.mark.serial

PACKAGE = ROOT / "dolfinx_amfem"
LAYERS = ["core", "mesh", "fem", "io", "adaptive", "problems"]
HEIGHTS = {name: i for i, name in enumerate(LAYERS)} | dict.fromkeys(["gallery", "plot"], 6)


def nodes():
    """Each node of each module but the top one, which imports from all layers."""
    for path in sorted(set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}):
        name = path.relative_to(ROOT)
        yield from ((name, node) for node in ast.walk(ast.parse(path.read_text("utf-8"))))


def imported(path, node):
    if isinstance(node, ast.Import):
        return [alias.name for alias in node.names]
    if isinstance(node, ast.ImportFrom):
        module = resolve_name("." * node.level + (node.module or ""), ".".join(path.parent.parts))
        return [f"{module}.{alias.name}" for alias in node.names]
    return []


def test_imports_point_down():
    pairs = {
        (path, name.split(".")[1])
        for path, node in nodes()
        for name in imported(path, node)
        if name.startswith("dolfinx_amfem.")
    }
    assert {layer for _, layer in pairs} >= set(LAYERS)
    upward = [
        f"{path} imports {layer}"
        for path, layer in pairs
        if layer != (own := path.with_suffix("").parts[1]) and HEIGHTS[layer] >= HEIGHTS[own]
    ]
    assert upward == []


def test_few_modules_read_coordinates_by_vertex():
    """The others ask the geometry for corners, or pass `x` to a C loop beside `nodes`."""
    readers, passed = set(), set()
    for path, node in nodes():  # a node comes before its children
        if isinstance(node, ast.Call | ast.Tuple | ast.Dict):
            parts = [getattr(child, "value", None) for child in getattr(node, "keywords", [])]
            parts += getattr(node, "elts", []) + getattr(node, "values", [])
            if any(".nodes" in ast.unparse(part) for part in parts):
                passed.update(parts)
        text = ast.unparse(node) if isinstance(node, ast.Attribute) else ""
        if text.endswith(("geometry.x", "simplices.x", "mesh.x")) and node not in passed:
            readers.add(path.with_suffix("").as_posix().removeprefix("dolfinx_amfem/"))
    builders = ("mesh/", "io/checkpoint")
    assert {name for name in readers if not name.startswith(builders)} <= {
        "adaptive/dives",  # knows a vertex again by its place
        "fem/points",  # sorts out far nodes
        "fem/survey",  # scales the nodes
        "io/fingerprint",  # hashes the nodes
        "problems/hodge/topology",  # the box of each body
    }
    assert "mesh/refinement/colouring" in readers


def module_of(name):
    """The file that an imported name comes from."""
    path = ROOT.joinpath(*name.split("."))
    files = (f for p in (path, *path.parents) for f in (p / "__init__.py", p.with_suffix(".py")))
    return next(file for file in files if file.exists()).relative_to(ROOT)


def test_imports_form_no_circle():
    """Imports inside functions and under TYPE_CHECKING count too."""
    graph = defaultdict(set)
    for path, node in nodes():
        names = [name for name in imported(path, node) if name.startswith("dolfinx_amfem.")]
        graph[path] |= set(map(module_of, names)) - {path}
    assert sum(map(len, graph.values())) > 300
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        pytest.fail(" is imported by ".join(map(str, error.args[1])))


def is_private(name):
    """Python's own `__names__` and IPython's `_repr_html_` end in an underscore too."""
    return name.startswith("_") and not name.endswith("_")


def foreign_names(source):
    """The private names that a module imports, or reaches for without defining them."""
    tree = list(ast.walk(ast.parse(source)))
    defined = {node.name for node in tree if isinstance(node, ast.FunctionDef | ast.ClassDef)}
    defined |= {"_asdict", "_fields", "_make", "_replace"}  # the interface of a named tuple
    reached, taken = set(), set()
    for node in tree:
        match node:
            case ast.Name(id=name, ctx=ast.Store()):
                defined.add(name)
            case ast.Attribute(value=ast.Name(id="self" | "cls"), attr=name, ctx=ast.Store()):
                defined.add(name)
            case ast.Attribute(attr=name):
                reached.add(name)
            case ast.Call(
                func=ast.Name(id="getattr" | "hasattr" | "setattr"),
                args=[_, ast.Constant(value=name), *_],
            ):
                reached.add(name)
            case ast.ImportFrom(names=aliases):
                taken.update(alias.name for alias in aliases)
    return set(filter(is_private, taken | (reached - defined)))


def test_each_way_to_reach_for_a_private_name_is_seen():
    source = """
from .other import _imported
class Child(Parent):
    def __init__(self, other):
        self._own = other._own, other._read, self._inherited, getattr(other, "_by_name")
        other._written = other.__class__
"""
    assert foreign_names(source) == {"_imported", "_read", "_inherited", "_by_name", "_written"}


def test_private_names_stay_in_their_modules():
    found = {
        f"{path.relative_to(PACKAGE).as_posix()}: {name}"
        for path in PACKAGE.rglob("*.py")
        for name in foreign_names(path.read_text("utf-8"))
    }
    assert found == {"core/compat.py: _cpp_object"}  # DOLFINx has no public way to it


def test_only_the_domain_touches_its_state():
    paths = {path for path, node in nodes() if getattr(node, "attr", None) == "_state"}
    assert {path.as_posix() for path in paths} == {"dolfinx_amfem/mesh/domain.py"}


@pytest.mark.serial
def test_importing_the_package_loads_no_large_library_that_few_runs_need():
    large = "scipy.linalg", "scipy.sparse", "scipy.special", "matplotlib", "meshio", "pyvista"
    code = f"import sys, dolfinx_amfem; assert not set({large}) & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)
