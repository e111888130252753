import runpy
from pathlib import Path

import hmglib_py as hm
import numpy as np
import pytest
from reference import worst_error

example = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "boundary_elements.py"))


def test_the_capacitance_of_the_sphere_converges():
    meshes = [example["Mesh"](example["sphere"](levels)) for levels in (2, 3, 4)]
    errors = [abs(example["capacitance"](mesh) / (4 * np.pi) - 1) for mesh in meshes]
    # Flat triangles give the second order.
    np.testing.assert_allclose(np.divide(errors[:-1], errors[1:]), 4, rtol=0.1)


@pytest.fixture(scope="module")
def double_layer():
    mesh = example["Mesh"](example["cube"](4))
    everything = np.arange(len(mesh.centres))
    return mesh.centres, np.vstack(
        [mesh.double_layer(rows, everything) for rows in np.array_split(everything, 200)]
    )


@pytest.mark.parametrize("tol", [1e-4, 1e-8])
def test_the_double_layer_on_a_cube_keeps_the_tolerance(double_layer, format, tol):
    centres, exact = double_layer
    assert np.mean(exact == 0) == pytest.approx(1 / 6)
    np.testing.assert_allclose(exact.sum(axis=1), -0.5)
    matrix = hm.HMatrix.from_entries(
        lambda rows, cols: exact[np.ix_(rows, cols)], centres, tol=tol, format=format
    )
    assert matrix.stats["far_blocks"] > 0
    assert worst_error(matrix, exact) <= tol
