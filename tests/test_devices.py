"""Device arrays, from stand-in libraries. Under ptxsim their memory is the device's."""

import gc
import sys
import weakref

import hmglib_py as hm
import numpy as np
import ptxsim
import pytest
from device_stand_ins import ROCM, consume, library, on_host, to_device
from hmglib_py import _cpu
from hmglib_py._records import Options
from hmglib_py.interop import _devices
from hmglib_py.interop._placement import Placement
from numpy.testing import assert_allclose, assert_array_equal

KERNEL = hm.Matern(1.5, 0.3)
RNG = np.random.default_rng(0)
X, Y, V = RNG.random((150, 2)), RNG.random((90, 2)), RNG.normal(size=(150, 3))


# Under ptxsim the last device is not the current one, if there are several.
LAST = ptxsim.devices() - 1 if ptxsim.loaded else 1


@pytest.fixture(params=["torch", "cupy", "jax"])
def xp(request, monkeypatch):
    module = library(request.param)
    monkeypatch.setitem(sys.modules, request.param, module)
    return module


def test_host_back_ends_refuse_device_arrays(xp):
    for backend in ("cpu", "thrust-host"):
        with pytest.raises(ValueError, match="x is on a CUDA device"):
            hm.HMatrix(KERNEL, xp.make(X), backend=backend)
    with pytest.raises(ValueError, match="both be on the host"):
        hm.HMatrix(KERNEL, X).matvec(V, out=xp.make(V.copy()))


def test_other_devices_are_refused(xp):
    x = xp.make(X)
    x.kind = ROCM
    with pytest.raises(ValueError, match="not a CUDA GPU"):
        hm.HMatrix(KERNEL, x)


@pytest.mark.skipif("cuda" in hm.backends(), reason="the back end is usable")
def test_a_missing_back_end_says_what_is_missing(xp):
    for x, backend in ((xp.make(X), None), (X, "cuda")):
        with pytest.raises(
            RuntimeError, match=r'"cuda" is not usable here: .*(nvcc|driver|device)'
        ):
            hm.HMatrix(KERNEL, x, backend=backend)


@pytest.mark.parametrize(("current", "passed"), [(0, 1), (2, 1), (0x7F00_0000_1000,) * 2])
def test_the_stream_is_the_current_one_of_the_arrays_device(xp, current, passed):
    xp.runtime.streams = {0: 555} | {LAST: current}
    assert _devices.stream_for(X, None, xp.make(X, LAST)) == (1 if xp.__name__ == "jax" else passed)
    assert xp.runtime.device == 0


def triple(v, out=None, dtype=np.float64, narrow=False):
    """The device path of a product, with the matrix 3 I in place of the native code."""

    def multiply(v, out):
        on_host(out)[...] = 3 * on_host(v).astype(float)

    return _devices.product(multiply, (150, 150), np.dtype(dtype), v, out, narrow, 1)


@pytest.mark.parametrize("xp", ["torch"], indirect=True)
@pytest.mark.parametrize("dtype", [float, complex])
def test_a_write_to_a_device_tensor_bumps_its_version(xp, dtype):
    v, out = xp.make(V), xp.make(np.zeros(V.shape, dtype))
    with pytest.raises(ValueError, match="out has shape"):
        triple(xp.make(V[:, 0]), out)
    assert out._version == 0
    assert triple(v, out) is out
    assert_array_equal(out.values, 3 * V)
    assert out._version > 0
    assert v._version == 0


@pytest.mark.parametrize("xp", ["jax"], indirect=True)
def test_a_device_with_32_bits_gets_a_result_only_if_they_suffice(xp):
    xp.runtime.x64 = False
    v = V.astype(np.float32)
    assert_array_equal(triple(xp.make(v)), 3 * v.astype(float), strict=True)
    narrow = triple(xp.make(v, LAST), narrow=True)
    assert narrow.device.id == LAST
    assert_array_equal(narrow.values, 3 * v, strict=True)

    whole = 2**30 + np.arange(150, dtype=np.int32)
    assert_array_equal(_devices.numbers(xp.make(whole), "x").values, 1.0 * whole, strict=True)
    assert_array_equal(triple(xp.make(whole)), 3.0 * whole, strict=True)

    matrix = hm.HMatrix(KERNEL, X, tol=1e-12)
    got, want = (hm.solve(matrix, b, shift=1e-3).x for b in (xp.make(v), v))
    assert_array_equal(got, want, strict=True)
    inverse = hm.Preconditioner(matrix, 1e-3)
    assert_array_equal(inverse @ xp.make(v), inverse @ v, strict=True)
    assert not xp.runtime.x64


def test_a_subclass_belongs_to_its_library(xp):
    v = type("Own", (xp.make,), {})(V, LAST)
    assert Placement.of(v) == Placement(xp, v.device)


def test_estimators_take_device_arrays(xp):
    got = hm.KernelRidge(KERNEL, xp.make(np.ones(3))).fit(xp.make(X), xp.make(V))
    assert_array_equal(got.predict(xp.make(Y)), hm.KernelRidge(KERNEL).fit(X, V).predict(Y))
    got = hm.RBFInterpolator(xp.make(X), xp.make(V))
    assert_array_equal(got(xp.make(Y)), hm.RBFInterpolator(X, V)(Y))


@ptxsim.needed
def test_products_stay_on_the_device_and_on_the_stream(xp, format):
    xp.runtime.streams[LAST] = ptxsim.new_stream(LAST)
    stream = 1 if xp.__name__ == "jax" else xp.runtime.streams[LAST]
    hm.direct(KERNEL, xp.make(X[:1], LAST), V[:1])  # the first use probes the device
    elsewhere = ptxsim.count("launches") - ptxsim.launches_on(stream)
    matrix = hm.HMatrix(KERNEL, xp.make(X, LAST), xp.make(Y, LAST), format=format, leaf_size=16)
    assert matrix.stats["backend"] == "cuda"
    result = matrix.T @ xp.make(V, LAST)
    assert (type(result), result.device.id) == (xp.make, LAST)
    assert set(xp.runtime.exports) == {stream}
    assert ptxsim.count("launches") - ptxsim.launches_on(stream) == elsewhere
    assert ptxsim.current_device() == 0
    assert_allclose(result.values, hm.direct(KERNEL, Y, V, X), atol=1e-4)
    assert_array_equal(matrix.T @ V, result.values)
    assert_array_equal((xp.make(V.T, LAST) @ matrix).values, result.values.T)


@ptxsim.needed
@pytest.mark.skipif(LAST == 0, reason="needs two devices: set PTXSIM_DEVICES")
def test_a_vector_on_another_device_is_refused(xp):
    matrix = hm.HMatrix(KERNEL, xp.make(X, LAST))
    with pytest.raises(ValueError, match=f"device 0, but the matrix is on device {LAST}"):
        matrix @ xp.make(V, 0)


@ptxsim.needed
@pytest.mark.parametrize("dtype", ["float32", "float64", "float16", "int32", "complex128"])
def test_dtypes_and_strides_are_as_on_the_host(xp, dtype):
    x, v = X.astype(np.float32)[::-1], (5 * V * (1 + 2j if "complex" in dtype else 1)).astype(dtype)
    matrix = hm.HMatrix(KERNEL, xp.make(x), tol=1e-4)
    for vectors in (v[:, 1], np.asfortranarray(v)):
        assert_array_equal((matrix @ xp.make(vectors)).values, matrix @ vectors, strict=True)
    summed = hm.direct(KERNEL, xp.make(x), xp.make(v))
    assert_allclose(summed.values, hm.direct(KERNEL, x, v), atol=1e-4, strict=True)


@ptxsim.needed
def test_vectors_on_the_device_do_not_visit_the_host():
    matrix, v = hm.HMatrix(KERNEL, to_device(X)), to_device(V)
    with ptxsim.counting() as on_device:
        result = matrix @ v
    with ptxsim.counting() as from_host:
        want = matrix @ V
    assert on_device.launches > 0
    assert on_device.uploaded_bytes + on_device.downloaded_bytes < V.nbytes / 3
    assert min(from_host.uploaded_bytes, from_host.downloaded_bytes) >= V.nbytes
    with ptxsim.counting() as fetched:
        assert_array_equal(result.get(), want)
    assert fetched.downloaded_bytes == V.nbytes


@ptxsim.needed
def test_out_is_written_in_place_or_refused(xp):
    matrix, v = hm.HMatrix(KERNEL, X, backend="cuda", tol=1e-9), xp.make(V.copy())
    if xp.__name__ == "jax":
        with pytest.raises(ValueError, match="read-only"):
            matrix.matvec(v, out=v)
        return
    for shape, dtype, error in (((150,), float, ValueError), (V.shape, np.float32, TypeError)):
        with pytest.raises(error, match="out has"):
            matrix.matvec(v, out=xp.make(np.zeros(shape, dtype)))
    wide = xp.make(np.zeros(V.shape, complex))
    assert matrix.matvec(v, out=wide) is wide
    assert matrix.matvec(v, out=v) is v
    assert_array_equal(v.values, matrix @ V)
    assert_array_equal(wide.values, v.values)


def live_allocations():
    gc.collect()
    return ptxsim.count("live_allocations")


@ptxsim.needed
def test_inputs_are_released_and_results_outlive_the_matrix(xp):
    before = live_allocations()
    x, v = xp.make(X), xp.make(V)
    alive = [weakref.ref(x.values), weakref.ref(v.values)]
    matrix = hm.HMatrix(KERNEL, x)
    result, want = matrix @ v, matrix @ V
    del x, v
    gc.collect()
    assert [reference() for reference in alive] == [None, None]
    del matrix
    assert_array_equal(result.values, want)
    assert live_allocations() == before + 1
    del result
    assert live_allocations() == before


@ptxsim.needed
@pytest.mark.parametrize("max_version", [None, (1, 0)])
def test_our_own_memory_lives_as_long_as_its_exports(max_version):
    before = live_allocations()
    result = _devices._Result((4, 2), np.dtype(np.float32), LAST)
    unused = result.__dlpack__(max_version=max_version)
    assert ("versioned" in repr(unused)) == (max_version is not None)
    with pytest.raises(BufferError):
        result.__dlpack__(dl_device=(1, 0))
    view = consume(result, max_version=max_version)
    assert (view.shape, view.strides, view.dtype) == ((4, 2), (8, 4), np.float32)
    del result, unused
    assert live_allocations() == before + 1
    del view
    assert live_allocations() == before


@ptxsim.needed
def test_errors_and_progress_cross_between_the_modules():
    with pytest.raises(ValueError, match="row 150"):
        hm.HMatrix(KERNEL, np.r_[X, [[0, np.nan]]], backend="cuda")
    with pytest.raises(MemoryError, match="max_memory"):
        hm.HMatrix(KERNEL, X, backend="cuda", max_memory=1000)

    def interrupt(phase, done):
        if phase == "compressing":
            raise KeyboardInterrupt

    points, options = RNG.random((4000, 2)).__dlpack__(), Options(backend="cuda", format="h")
    with pytest.raises(KeyboardInterrupt):
        _cpu.Matrix(KERNEL._describe(), points, None, options, interrupt, 0)
