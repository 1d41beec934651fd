"""Domains with curved cells, for the tests."""

import numpy as np

import dolfinx_amfem as amfem
from dolfinx_amfem.fem.reference import quadrature
from dolfinx_amfem.mesh.domain import state_of


def mapped_volume(domain, tag=None):
    """From the map alone, since a form on curved tetrahedra takes long to compile."""
    state = state_of(domain)
    mesh, (points, weights) = state.mesh, quadrature(state.mesh.dim, 14)
    cells = np.arange(mesh.num_owned)
    cells = cells if tag is None else cells[state.cell_tags.select(tag)[cells]]
    means = np.linalg.det(state.bend.derivatives(cells, points)) @ weights
    return mesh.comm.allreduce(means @ mesh.geometry.volumes[cells])


def onto_sphere(radius, centre=(0, 0, 0)):
    centre = np.array(centre, float)[:, None]
    return lambda x: centre + radius * (x - centre) / np.linalg.norm(x - centre, axis=0)


def at_radius(radius, centre=(0, 0, 0)):
    centre = np.array(centre, float)[:, None]
    return lambda x: np.isclose(np.linalg.norm(x - centre, axis=0), radius, rtol=1e-7, atol=0)


def straight_ring(segments=12, radii=(1, 1.5, 2), centre=(0, 0, 0)):
    """The polygon of a coaxial line, with the tags "inner" and "outer"."""
    angles = 2 * np.pi * np.arange(segments) / segments
    points = np.vstack([r * np.c_[np.cos(angles), np.sin(angles)] for r in radii]) + centre[:2]
    a = np.arange(segments * (len(radii) - 1))
    b = a - a % segments + (a + 1) % segments
    cells = np.vstack([np.c_[a, b, b + segments], np.c_[a, b + segments, a + segments]])
    return amfem.Domain.from_arrays(points, cells).tag_boundary(
        inner=at_radius(radii[0], centre), outer=at_radius(radii[-1], centre)
    )


def ring(segments=12, radii=(1, 1.5, 2), centre=(0, 0, 0)):
    return straight_ring(segments, radii, centre).bend(
        inner=onto_sphere(radii[0], centre), outer=onto_sphere(radii[-1], centre)
    )


def straight_shell(n=3):
    """An octant of the shell 1 < r < 2, in two layers of n² prisms."""
    nodes = [(i, j) for i in range(n + 1) for j in range(n + 1 - i)]
    directions = np.sin(np.array([(i, j, n - i - j) for i, j in nodes]) * np.pi / (2 * n))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    triangles = [((i, j), (i + 1, j), (i, j + 1)) for i, j in nodes if i + j < n]
    triangles += [((i + 1, j + 1), (i + 1, j), (i, j + 1)) for i, j in nodes if i + j < n - 1]
    low = np.sort([[nodes.index(node) for node in triangle] for triangle in triangles])
    low = np.vstack([low, low + len(nodes)])
    prisms = np.hstack([low, low + len(nodes)])
    cells = np.vstack([prisms[:, i : i + 4] for i in range(3)])
    points = np.vstack([r * directions for r in (1, 1.5, 2)])
    domain = amfem.Domain.from_arrays(points, cells)
    return domain.tag_boundary(inner=at_radius(1), outer=at_radius(2))


def shell(n=3):
    return straight_shell(n).bend(inner=onto_sphere(1), outer=onto_sphere(2))
