"""Checks of the distributed matrix, which every rank runs. See test_distributed.py."""

import pickle
import sys
import time
import warnings
from types import SimpleNamespace

import hmglib_py as hm
import numpy as np
import pytest
from device_stand_ins import library
from hmglib_py.distributed import HMatrix, Preconditioner, _communicator, _node
from mpi4py import MPI
from point_sets import clumps, repeated
from reference import dense, distances, relative_error, worst_error

WORLD = MPI.COMM_WORLD
LAST = WORLD.rank == WORLD.size - 1
MATERN = hm.Matern(1.5, 0.2, 2.5)


class Whole:
    """A distributed matrix on whole vectors."""

    def __init__(self, matrix):
        self.matrix = matrix

    def __matmul__(self, v):
        return self.matrix.gather(self.matrix @ self.matrix.scatter(v, None), None)


def random(*shape):
    return np.random.default_rng(shape).random(shape)


def skewed(x, y):
    """A kernel that is not symmetric."""
    return np.exp(-distances(x, y)) * (1 + x[:, :1])


def check_products_keep_the_tolerance():
    rng = np.random.default_rng(0)
    cases = [
        (MATERN, clumps(rng, 900, 2), None, 1e-6),
        (hm.InverseDistance(), random(700, 3), None, 1e-3),
        (hm.Gaussian(1.0), random(600, 2), None, 1e-10),
        (hm.Gaussian(0.01), repeated(rng, 600, 2), None, 1e-6),
        (hm.ThinPlateSpline(), random(400, 2), random(700, 2), 1e-8),
        (hm.LogDistance(), random(600, 1), random(5, 1), 1e-6),
        (
            hm.Spherical([0.6, 0.2], rotation=0.5) * hm.Periodic() - MATERN,
            random(400, 2),
            None,
            1e-6,
        ),
    ]
    for kernel, x, y, tol in cases:
        exact = dense(kernel, x, y)
        for backend in hm.backends():
            for format in ("h", "h2"):
                matrix = HMatrix(
                    kernel, x, y, tol=tol, backend=backend, format=format, leaf_size=16
                )
                case = kernel, backend, format
                assert (matrix.stats["backend"], matrix.stats["format"]) == case[1:]
                assert worst_error(Whole(matrix), exact) <= tol, case
                v = rng.normal(size=len(x))
                error = np.linalg.norm(Whole(matrix.T) @ v - exact.T @ v)
                assert error <= 2 * tol * np.linalg.norm(exact), case


def check_more_ranks_than_leaves():
    for rows, cols in [(0, None), (1, None), (20, None), (0, 4), (3, 0), (2, 40)]:
        x, y = random(rows, 2), None if cols is None else random(cols, 2)
        exact = dense(MATERN, x, y)
        for format in ("h", "h2"):
            matrix = HMatrix(MATERN, x, y, format=format, leaf_size=16, tol=1e-12)
            assert matrix.shape == exact.shape
            np.testing.assert_allclose(Whole(matrix) @ np.eye(exact.shape[1]), exact, atol=1e-10)
            np.testing.assert_allclose(Whole(matrix.T) @ np.eye(rows), exact.T, atol=1e-10)
    x, b = random(2, 2), random(2)
    matrix = HMatrix(MATERN, x, tol=1e-12)
    solution = matrix.gather(
        hm.solve(
            matrix, matrix.scatter(b), shift=0.1, preconditioner=Preconditioner(matrix, 0.1)
        ).x,
        None,
    )
    assert relative_error(dense(MATERN, x) @ solution + 0.1 * solution, b) <= 1e-6


def check_vectors_of_every_kind():
    x, y = random(300, 2), random(400, 2)
    matrix, exact = HMatrix(MATERN, x, y, leaf_size=16), dense(MATERN, x, y)
    assert sorted(np.concatenate(WORLD.allgather(matrix.row_indices))) == list(range(300))
    for v in (random(400), random(400, 37), random(400, 2) * 1j + 1, np.float32(random(400))):
        part = matrix.scatter(v if LAST else None, root=WORLD.size - 1)
        np.testing.assert_array_equal(part, v[matrix.col_indices])
        assert relative_error(Whole(matrix) @ v, exact @ v) <= 1e-6
        whole = matrix.gather(matrix @ part)
        assert whole is None if WORLD.rank else relative_error(whole, exact @ v) <= 1e-6
    assert (Whole(matrix) @ random(400, 0)).shape == (300, 0)
    part, out = matrix.scatter(random(400)), np.empty(len(matrix.row_indices))
    assert matrix.matvec(part, out=out) is out
    np.testing.assert_array_equal(out, matrix @ part)
    np.testing.assert_array_equal(matrix.rmatvec(out), matrix.T @ out)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_communicator, "_LONGEST_MESSAGE", 100)
        np.testing.assert_array_equal(out, matrix @ part)


def check_vectors_on_devices():
    x = random(300, 2)
    matrix, coarse = HMatrix(MATERN, x, tol=1e-12), HMatrix(MATERN, x)
    v, w = (each.scatter(np.float32(random(300))) for each in (matrix, coarse))
    torch, jax = library("torch"), library("jax")
    jax.runtime.x64 = False
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "torch", torch)
        patch.setitem(sys.modules, "jax", jax)
        out = torch.make(np.zeros(len(v)))
        assert matrix.matvec(torch.make(v), out=out) is out
        assert out._version > 0
        for got in (out.values, (matrix @ torch.make(v)).values, matrix @ jax.make(v)):
            np.testing.assert_array_equal(got, matrix @ v, strict=True)
        narrow = (coarse @ jax.make(w)).values
        np.testing.assert_array_equal(narrow, np.float32(coarse @ w), strict=True)


def check_options():
    x, v = random(800, 2), random(800) - 0.5
    for format in ("h", "h2"):
        built = [HMatrix(MATERN, x, format=format, leaf_size=16, store=s) for s in ("none", "all")]
        np.testing.assert_array_equal(*(Whole(matrix) @ v for matrix in built))
        assert built[0].nbytes < built[1].nbytes / 2
        fixed = HMatrix(MATERN, x, format=format, leaf_size=16, rank=5)
        assert max(WORLD.allgather(fixed.stats["max_rank"])) <= 16
        exact = dense(MATERN, x)
        error = relative_error(Whole(fixed) @ np.eye(800), exact)
        assert 1e-5 < error < 0.1
        assert fixed.estimate_error() == pytest.approx(error, rel=0.5)
    limit = built[1].nbytes * 3 // 4
    assert HMatrix(MATERN, x, leaf_size=16, max_memory=limit).nbytes <= limit
    assert sum(WORLD.allgather(fixed.stats["threads"])) <= max(
        hm._cpu.default_threads(), WORLD.size
    )
    half = WORLD.Split(WORLD.rank % 2)
    matrix = HMatrix(MATERN, x + WORLD.rank % 2, comm=half)
    assert relative_error(Whole(matrix) @ v, exact @ v) <= 1e-5
    half.Free()


def check_callbacks_get_the_users_indices():
    x, b = random(400, 2), random(400)
    exact = skewed(x, x)
    for format in ("h", "h2"):
        matrix = HMatrix.from_entries(
            lambda rows, cols: exact[np.ix_(rows, cols)], x, format=format, leaf_size=32, tol=1e-9
        )
        assert worst_error(Whole(matrix), exact) <= 1e-9
    for each, want in ((matrix, exact), (matrix.T, exact.T)):
        solution = hm.solve(each, each.scatter(b), shift=2.0)
        z = each.gather(solution.x, None)
        assert solution.converged
        assert relative_error(want @ z + 2 * z, b) <= 1e-6


def check_a_missed_tolerance_is_never_silent():
    x = random(600, 2)
    # No sample of a far field shows where these entries are.
    exact = dense(MATERN, x) + (random(600, 600) < 0.002)
    try:
        matrix = HMatrix.from_entries(lambda i, j: exact[np.ix_(i, j)], x, leaf_size=40)
    except hm.ToleranceError:
        matrix = None
    assert len(set(WORLD.allgather(matrix is None))) == 1
    assert matrix is None or worst_error(Whole(matrix), exact) <= 1e-6


def check_shares_are_small_even_and_local():
    x = clumps(np.random.default_rng(1), 16000, 2)
    options = {"tol": 1e-4, "store": "all", "leaf_size": 48, "threads": 1}
    matrix = HMatrix(hm.LogDistance(), x, **options)
    shares = np.array(WORLD.allgather(matrix.nbytes))
    assert shares.max() <= 1.15 * shares.mean()
    if WORLD.rank == 0:
        assert shares.max() <= 1.4 / WORLD.size * hm.HMatrix(hm.LogDistance(), x, **options).nbytes
    assert matrix.stats["sent_bytes"] <= 8 * len(x) / 2
    flat = HMatrix(hm.LogDistance(), x, format="h", **options)
    shares = np.array(WORLD.allgather(flat.nbytes))
    assert shares.max() <= 1.15 * shares.mean()


def check_solves():
    x, b = random(300, 2), random(300, 2)
    shift = 1 + random(300)
    for backend in hm.backends():
        matrix = HMatrix(MATERN, x, tol=1e-11, backend=backend, leaf_size=32)
        solution = hm.solve(matrix, matrix.scatter(b), shift=matrix.scatter(shift))
        z = matrix.gather(solution.x, None)
        assert solution.converged
        assert relative_error((dense(MATERN, x) + np.diag(shift)) @ z, b) <= 1e-6
        assert len(set(WORLD.allgather((solution.iterations, solution.residual)))) == 1
    coarse = HMatrix(MATERN, x, tol=1e-3, leaf_size=16)
    with pytest.warns(hm.ConvergenceWarning, match="tol"):
        assert not hm.solve(coarse, coarse.scatter(b), shift=1.0, rtol=1e-9).converged


def check_the_preconditioner_sees_across_ranks():
    x, b = random(2500, 2), random(2500) - 0.5
    matrix = HMatrix(MATERN, x, tol=1e-10)
    inverse = Preconditioner(matrix, 1e-2)
    options = {"shift": 1e-2, "rtol": 1e-4}
    solution = hm.solve(matrix, matrix.scatter(b), preconditioner=inverse, **options)
    z = matrix.gather(solution.x, None)
    assert relative_error(hm.direct(MATERN, x, z, threads=1) + 1e-2 * z, b) <= 1e-4
    assert solution.iterations <= 25
    assert hm.solve(matrix, matrix.scatter(b), **options).iterations == solution.iterations
    u, v = matrix.scatter(b), matrix.scatter(random(2500))
    assert WORLD.allreduce(u @ (inverse @ v)) == pytest.approx(WORLD.allreduce(v @ (inverse @ u)))
    with pytest.raises(ValueError, match="rows"):
        inverse @ (np.r_[v, 1] if LAST else v)

    x, b = x[:300], b[:300]
    exact = dense(MATERN, x)
    matrix = HMatrix.from_entries(lambda i, j: exact[np.ix_(i, j)], x, symmetric=True, tol=1e-10)
    inverse = Preconditioner(matrix, 1e-2)
    assert hm.solve(matrix, matrix.scatter(b), preconditioner=inverse, **options).iterations <= 25


def check_solves_with_composed_kernels():
    x, b = random(500, 2), random(500) - 0.5
    rotated = hm.Matern(1.5, [0.5, 0.1], rotation=0.5) + hm.Gaussian(2.0)
    for kernel in rotated, rotated * hm.CustomKernel(hm.Gaussian(), symmetric=True):
        matrix = HMatrix(kernel, x, tol=1e-10)
        inverse = Preconditioner(matrix, 1e-2)
        solution = hm.solve(matrix, matrix.scatter(b), shift=1e-2, preconditioner=inverse)
        z = matrix.gather(solution.x, None)
        assert relative_error(dense(kernel, x) @ z + 1e-2 * z, b) <= 1e-6
        assert solution.iterations <= 40


def check_bad_input_on_one_rank_raises_on_all():
    x = random(400, 2)
    matrix, other = HMatrix(MATERN, x, leaf_size=16), HMatrix(MATERN, x, x + 1)
    v = np.ones(len(matrix.col_indices))

    class Faulty:
        def __matmul__(self, v):
            return v * (1 / (not LAST))

    cases = [
        (ZeroDivisionError, "zero", lambda: hm.solve(matrix, v, preconditioner=Faulty())),
        (ValueError, "tol", lambda: HMatrix(MATERN, x, tol=-1 if LAST else 1e-6)),
        (TypeError, "kernel", lambda: HMatrix("matern" if LAST else MATERN, x)),
        (TypeError, "leaves", lambda: HMatrix(MATERN, x, **({"leaves": 3} if LAST else {}))),
        (ValueError, "axes", lambda: HMatrix(MATERN, x, random(5, 3))),
        (ValueError, "NaN", lambda: HMatrix(MATERN, x * np.nan)),
        (MemoryError, "max_memory", lambda: HMatrix(MATERN, x, max_memory=10 if LAST else None)),
        (TypeError, "comm", lambda: HMatrix(MATERN, x, comm="world")),
        (ValueError, "scatter gives", lambda: matrix @ (np.r_[v, 1] if LAST else v)),
        (ValueError, "400 rows", lambda: matrix.scatter(np.ones(3))),
        (ValueError, "root", lambda: matrix.gather(v, WORLD.size if LAST else 0)),
        (ValueError, "NaN", lambda: hm.solve(matrix, v * np.nan if LAST else v, shift=1)),
        (ValueError, "shift", lambda: hm.solve(matrix, v, shift=np.nan if LAST else 1)),
        (ValueError, "without y", lambda: hm.solve(other, v)),
        (ValueError, "v has a masked", lambda: matrix @ list(np.ma.array(v, mask=LAST))),
        (ValueError, "v has a masked", lambda: matrix.gather(np.ma.array(v, mask=LAST))),
        (ValueError, "x has a masked", lambda: HMatrix(MATERN, list(np.ma.array(x, mask=LAST)))),
        (TypeError, "pickled", lambda: pickle.dumps(matrix)),
    ]
    if WORLD.size > 1:
        cases += [
            (ValueError, "x differs", lambda: HMatrix(MATERN, x + LAST)),
            (ValueError, "kernel differs", lambda: HMatrix(hm.Gaussian(1 + LAST), x)),
            (ValueError, "format differs", lambda: HMatrix(MATERN, x, format="h2"[: 1 + LAST])),
            (ValueError, "same call", lambda: matrix @ (np.c_[v, v] if LAST else v)),
            (ValueError, "same call", lambda: matrix.gather(v) if LAST else matrix @ v),
            (ValueError, "same call", lambda: (matrix.T if LAST else matrix) @ v),
        ]
    before = matrix @ v
    for kind, words, call in cases:
        with pytest.raises(kind, match=words):
            call()
        np.testing.assert_array_equal(matrix @ v, before)


def check_a_callbacks_exception_raises_on_all():
    class LocalError(ArithmeticError):
        """It cannot be pickled."""

    x, calls, limit = random(300, 2), 0, np.inf

    def kernel(a, b):
        nonlocal calls
        calls += 1
        if LAST and calls > limit:
            raise LocalError("enough")
        return skewed(a, b)

    def build():
        return HMatrix(hm.CustomKernel(kernel), x, leaf_size=24, store="none", threads=1, tol=1e-3)

    matrix, needed = build(), calls
    for share in (0, 0.1, 0.3, 0.6, 0.99):
        calls, limit = 0, int(share * needed)
        with pytest.raises(ArithmeticError, match="enough"):
            build()
    with pytest.raises(ArithmeticError, match="enough"):
        matrix @ np.ones(len(matrix.col_indices))


def check_each_rank_asks_the_driver_for_its_gpu():
    """The driver is a stand-in, with three GPUs."""
    current = []

    def answer(pointer, value):
        pointer.contents.value = value

    driver = SimpleNamespace(
        cuInit=lambda flags: 0,
        cuDeviceGetCount=lambda count: answer(count, 3),
        cuDeviceGet=answer,
        cuDevicePrimaryCtxRetain=lambda context, device: answer(context, 100 + device.value),
        cuCtxSetCurrent=lambda context: current.append(context.value),
    )
    _node.select_gpu(driver, _communicator.communicator_of(None).node_rank)
    assert current == [100 + WORLD.rank % 3]
    driver.cuInit = lambda flags: 100
    with pytest.raises(RuntimeError, match="cuInit gave CUDA error 100"):
        _node.select_gpu(driver, 0)


if __name__ == "__main__":
    warnings.simplefilter("error")
    for name, check in list(globals().items()):
        if name.startswith("check_"):
            if WORLD.rank == 0:
                print(f"{time.process_time():.1f} s: {name}", flush=True)
            check()
    WORLD.Barrier()
    if WORLD.rank == 0:
        print(f"passed on {WORLD.size} ranks")
