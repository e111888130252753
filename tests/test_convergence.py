"""The paper's convergence study: the error falls exponentially with the fixed rank k."""

import functools

import hmglib_py as hm
import numpy as np
import pytest
from point_sets import halton
from reference import dense, relative_error

KERNELS = {"gaussian": hm.Gaussian(0.5**0.5), "matern": hm.Matern(1.0, 2**0.5)}
pytestmark = [pytest.mark.parametrize("name", KERNELS), pytest.mark.parametrize("d", [2, 3])]


@functools.cache
def study(name, n, d):
    x, rng = halton(None, n, d), np.random.default_rng(0)
    v, rows = rng.random(n), rng.choice(n, 32, replace=False)
    return x, v, rows, dense(KERNELS[name], x[rows], x) @ v


def errors_by_rank(name, n, d, ranks, **options):
    x, v, rows, exact = study(name, n, d)
    errors = []
    for rank in ranks:
        matrix = hm.HMatrix(KERNELS[name], x, rank=rank, eta=1.5, **options)
        product = matrix @ v
        assert np.isfinite(product).all()
        assert matrix.stats["max_rank"] <= rank
        errors.append(relative_error(product[rows], exact))
    return errors


def assert_exponential(errors, ranks, d):
    """Each added rank gains a factor, until rounding is reached."""
    factor = {2: 1.5, 3: 1.2}[d]
    for rank, error in zip(ranks[1:], errors[1:], strict=True):
        assert error <= max(errors[0] * factor ** (ranks[0] - rank), 1e-13), errors


def test_at_the_size_of_the_paper(name, d):
    ranks = [2, 8, 16, 128] if d == 2 else [2, 8, 24]
    errors = errors_by_rank(name, 32768, d, ranks, leaf_size=256, store="none")
    assert_exponential(errors, ranks, d)


def test_on_each_back_end(backend, name, d):
    ranks = [2, 8, 16, 24]
    errors = errors_by_rank(name, 2048, d, ranks, leaf_size=32, split="median", backend=backend)
    assert_exponential(errors, ranks, d)


def test_a_rank_above_the_true_one_gives_rounding_error(build, name, d):
    errors = errors_by_rank(name, 1024, d, [300, 10**6], **build.keywords)
    assert max(errors) < 1e-12
