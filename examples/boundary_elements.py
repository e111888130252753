"""The capacitance of a sphere by boundary elements, with a matrix built from its entries.

A conductor at potential 1 carries the charge density s that solves V s = 1, where V integrates
1 / (4 pi r) over the surface. Its total charge is the capacitance: 4 pi for the unit sphere.
The density is constant on each flat triangle, and the equation holds at their centres.
"""

import itertools

import hmglib_py as hm
import numpy as np


def refine(triangles):
    """Splits each of the (n, 3, 3) triangles into four."""
    a, b, c = triangles.transpose(1, 0, 2)
    ab, bc, ca = (a + b) / 2, (b + c) / 2, (c + a) / 2
    parts = [(a, ab, ca), (ab, b, bc), (ca, bc, c), (ab, bc, ca)]
    return np.concatenate([np.stack(part, axis=1) for part in parts])


def sphere(levels):
    """8 * 4**levels triangles with their corners on the unit sphere."""
    triangles = np.array([np.diag(signs) for signs in itertools.product([1.0, -1.0], repeat=3)])
    for _ in range(levels):
        triangles = refine(triangles)
        triangles /= np.linalg.norm(triangles, axis=2, keepdims=True)
    return triangles


def cube(levels):
    """12 * 4**levels triangles on the faces of the cube [-1, 1]³."""
    halves = [[(-1, -1), (1, -1), (1, 1)], [(-1, -1), (1, 1), (-1, 1)]]
    faces = itertools.product(range(3), (-1.0, 1.0), halves)
    triangles = np.array([np.insert(half, axis, side, axis=1) for axis, side, half in faces], float)
    for _ in range(levels):
        triangles = refine(triangles)
    return triangles


class Mesh:
    """The triangles of a convex surface around the origin, and its exact layer potentials."""

    def __init__(self, triangles):
        self.corners = triangles.transpose(1, 0, 2)
        self.centres = triangles.mean(axis=1)
        edges = np.roll(self.corners, -1, axis=0) - self.corners
        cross = np.cross(edges[0], edges[1])
        self.areas = np.linalg.norm(cross, axis=1) / 2
        self.lengths = np.linalg.norm(edges, axis=2)
        normals = cross / (2 * self.areas[:, None])
        self.edge_normals = np.cross(edges, normals) / self.lengths[..., None]
        self.normals = normals * np.sign(np.sum(normals * self.centres, axis=1, keepdims=True))

    def _view(self, rows, cols):
        """How each triangle in `cols` looks from each centre in `rows`."""
        x = self.centres[rows].T[:, :, None]
        rays = [corner[cols].T[:, None] - x for corner in self.corners]
        a, b, c = distances = [np.sqrt(dot(ray, ray)) for ray in rays]
        height = dot(rays[0], self.normals[cols].T)
        # The solid angle, by the formula of Van Oosterom and Strackee.
        p, q, r = rays
        denominator = a * b * c + dot(p, q) * c + dot(q, r) * a + dot(r, p) * b
        angle = 2 * np.arctan2(2 * self.areas[cols] * height, denominator)
        return rays, distances, height, angle

    def single_layer(self, rows, cols):
        """The potential at the centres `rows` of a unit density on each triangle in `cols`."""
        rays, distances, height, angle = self._view(rows, cols)
        integral = -np.abs(height * angle)
        for k in range(3):
            ends, length = distances[k] + distances[(k + 1) % 3], self.lengths[k, cols]
            offset = dot(rays[k], self.edge_normals[k, cols].T)
            integral += offset * np.log1p(2 * length / (ends - length))
        return integral / (4 * np.pi)

    def double_layer(self, rows, cols):
        """The same for a unit density of dipoles. It is zero within a triangle's own plane."""
        angle = self._view(rows, cols)[-1]
        return np.where(rows[:, None] == cols, 0, -angle / (4 * np.pi))


def dot(a, b):
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def capacitance(mesh):
    single_layer = hm.HMatrix.from_entries(mesh.single_layer, mesh.centres, tol=1e-7)
    density = hm.solve(single_layer, np.ones(len(mesh.centres)), rtol=1e-6).x
    return density @ mesh.areas


if __name__ == "__main__":
    for levels in range(1, 5):
        mesh = Mesh(sphere(levels))
        ratio = capacitance(mesh) / (4 * np.pi)
        print(f"{len(mesh.centres):5} triangles: capacitance / (4 pi) = {ratio:.6f}")
