"""Evaluates both sides of each row of the table in docs/guide/switching.md, and compares them."""

import re
from pathlib import Path

import hmglib_py as hm
import numpy as np
import pytest

PAGE = Path(__file__).parents[1] / "docs" / "guide" / "switching.md"
# Per library: its package, and the code that gives the names which its rows use.
PEERS = {
    "scikit-learn": (
        "sklearn",
        "from sklearn.gaussian_process import GaussianProcessRegressor\n"
        "from sklearn.gaussian_process.kernels import *\n"
        "from sklearn.kernel_ridge import KernelRidge",
    ),
    "SciPy": (
        "scipy",
        "from scipy.interpolate import RBFInterpolator\n"
        "from scipy.linalg import solve\n"
        "from scipy.sparse.linalg import eigsh\n"
        "from scipy.spatial.distance import cdist\n"
        "A, K = np.exp(-cdist(x, x) / s), hm.HMatrix(hm.Matern(0.5, s), x, tol=1e-10)",
    ),
    "PyKrige": (
        "pykrige",
        "from pykrige import OrdinaryKriging, UniversalKriging\n"
        "model = {'psill': c, 'range': r, 'nugget': a}",
    ),
    # Not among the extras, since it compiles for most of a minute on first use.
    "KeOps": (
        "pykeops",
        "from pykeops.numpy import LazyTensor\n"
        "D = ((LazyTensor(x[:, None]) - LazyTensor(x[None])) ** 2).sum(-1)",
    ),
    "KeOps with torch": (
        "pykeops.torch",
        "import hmglib_py.torch, torch\n"
        "from pykeops.torch import LazyTensor\n"
        "x, v, s = (torch.tensor(np.array(a), requires_grad=True) for a in (x, v, [s]))\n"
        "D = ((LazyTensor(x[:, None]) - LazyTensor(x[None])) ** 2).sum(-1)",
    ),
}
rng = np.random.default_rng(0)
x, new, v = rng.random((200, 2)), rng.random((30, 2)), rng.normal(size=(200, 1))
y = 1 + np.sin(6 * x[:, 0]) * x[:, 1] + 0.1 * rng.normal(size=200)
NUMBERS = {"s": 0.3, "c": 2.0, "a": 0.05, "r": 0.6}


def rows():
    peer = None
    text = PAGE.read_text(encoding="utf-8")
    for name, there, here in re.findall(r"^\|(.*?)\| `(.*?)`.* \| `(.*?)`", text, re.MULTILINE):
        peer = name.strip() or peer
        yield pytest.param(peer, there, here, id=there)


def numbers_of(result, names):
    """What a row's object gives: its values, and its variances or gradients if it has any."""
    if hasattr(result, "grad_fn"):
        gradients = names["torch"].autograd.grad(result.square().sum(), [names[k] for k in "xvs"])
        return [tensor.detach().numpy() for tensor in (result, *gradients)]
    if hasattr(result, "execute"):
        mean, variance = result.execute("points", *new.T)
        return [mean, variance - NUMBERS["a"]]
    if hasattr(result, "sample_y"):
        mean, std = result.fit(x, y).predict(new, return_std=True)
        return [mean, std**2]
    if hasattr(result, "fit"):
        return [result.fit(x, y).predict(new)]
    return [result(new) if callable(result) else result]


def test_the_table_has_every_library():
    assert {row.values[0] for row in rows()} == PEERS.keys()
    assert len(list(rows())) == PAGE.read_text(encoding="utf-8").count("\n|") - 2


@pytest.mark.parametrize(("peer", "there", "here"), list(rows()))
def test_both_sides_agree(peer, there, here):
    package, imports = PEERS[peer]
    pytest.importorskip(package)
    names = {"hm": hm, "np": np, "x": x, "y": y, "new": new, "v": v} | NUMBERS
    exec(imports, names)
    expected, found = (numbers_of(eval(code, names), names) for code in (there, here))
    # An interpolator has no variance.
    for ours, theirs in zip(found, expected, strict="RBFInterpolator" not in here):
        np.testing.assert_allclose(ours, theirs, atol=1e-5 * np.abs(theirs).max())
