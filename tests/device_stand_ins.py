"""Array libraries whose arrays are on a CUDA device, and do their arithmetic with NumPy.

Under ptxsim their memory is the simulated device's, which the host cannot touch, and `values` is
the simulator's own view of it. Elsewhere it is the host's, and only labelled as a device's.

They keep the rules of the real ones: DLPack forbids stream 0, torch and CuPy go by the current
device and its current stream, and JAX gives only legacy capsules and cannot be written to.
"""

import contextlib
import ctypes
import types

import numpy as np
import ptxsim

_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)
HOST, CUDA, ROCM = 1, 2, 10


def relabel(capsule, kind, index):
    """Moves a capsule's tensor to or from the host's view, and returns the device that it had."""
    versioned = "versioned" in repr(capsule)
    tensor = _pointer(capsule, b"dltensor_versioned" if versioned else b"dltensor") + 32 * versioned
    data = ctypes.c_void_p.from_address(tensor)
    device = (ctypes.c_int32 * 2).from_address(tensor + 8)
    before = tuple(device)
    if ptxsim.loaded and before[0] != kind:
        data.value = (ptxsim.host_view if kind == HOST else ptxsim.device_address)(data.value)
    device[:] = kind, index
    return before


def on_host(capsule):
    """A writable NumPy view of a capsule's memory, whichever device it names."""
    relabel(capsule, HOST, 0)
    view = np.from_dlpack(types.SimpleNamespace(__dlpack__=lambda **_: capsule))
    interface = view.__array_interface__ | {"data": (view.ctypes.data, False)}
    return np.asarray(types.SimpleNamespace(__array_interface__=interface, owner=view))


def consume(exporter, **keywords):
    """NumPy's view of memory that is labelled as a device's."""

    class OnHost:
        def __dlpack__(self, **_):
            capsule = exporter.__dlpack__(stream=7, **keywords)
            assert relabel(capsule, HOST, 0) == exporter.__dlpack_device__()
            return capsule

    return np.from_dlpack(OnHost())


class Runtime:
    """The state that a library keeps, and the streams that its arrays were exported for."""

    def __init__(self):
        self.device, self.streams, self.exports = 0, {}, []
        self.x64 = True  # JAX's jax_enable_x64

    @contextlib.contextmanager
    def select(self, device):
        before, self.device = self.device, getattr(device, "id", device)
        try:
            yield
        finally:
            self.device = before

    @contextlib.contextmanager
    def enable_x64(self, wanted):
        before, self.x64 = self.x64, wanted
        try:
            yield
        finally:
            self.x64 = before

    def canonical(self, dtype):
        narrow = {} if self.x64 else {"float64": "float32", "complex128": "complex64"}
        return np.dtype(narrow.get(np.dtype(dtype).name, dtype))

    def stream(self):
        handle = self.streams.get(self.device, 0)
        return types.SimpleNamespace(ptr=handle, cuda_stream=handle)


class Device:
    def __init__(self, index):
        self.id = index

    def __enter__(self):
        pass

    def __exit__(self, *error):
        pass


class Array:
    kind = CUDA
    runtime = None

    def __init__(self, values, device=0):
        if ptxsim.loaded and not ptxsim.device_address(values.ctypes.data):
            values = ptxsim.place(values, device)
        self.values, self.device = values, Device(device)
        self.shape, self.ndim, self.dtype = values.shape, values.ndim, values.dtype

    def _new(self, values):
        return type(self)(values, self.device.id)

    def _download(self):
        return ptxsim.download(self.values) if ptxsim.loaded else self.values.copy()

    def __dlpack_device__(self):
        return self.kind, self.device.id

    def _export(self, stream, **keywords):
        assert type(stream) is int
        assert stream > 0
        self.runtime.exports.append(stream)
        capsule = self.values.__dlpack__(**keywords)
        relabel(capsule, self.kind, self.device.id)
        return capsule

    def __dlpack__(self, *, stream, max_version=None):
        assert self.runtime.device == self.device.id
        return self._export(stream, max_version=max_version)

    real = property(lambda self: self._new(self.values.real))
    imag = property(lambda self: self._new(self.values.imag))
    T = property(lambda self: self._new(self.values.T))

    def reshape(self, shape):
        return self._new(self.values.reshape(shape))

    def __add__(self, other):
        return self._new(self.values + other.values)

    def __rmul__(self, number):
        return self._new(number * self.values)

    def __setitem__(self, where, other):
        self.values[where] = other.values


def library(name):
    """A module of this name, with `make` for its arrays and the `runtime` behind them."""
    module, state = types.ModuleType(name), Runtime()

    def increment_version(tensor):
        tensor._version += 1

    def asarray(values, device=None):
        return module.make(values.astype(state.canonical(values.dtype)), getattr(device, "id", 0))

    def from_dlpack(given):
        values = consume(given)
        values = values.astype(state.canonical(values.dtype), copy=False)
        return Immutable(values, given.__dlpack_device__()[1])

    class Common(Array):
        runtime = state

    class Tensor(Common):
        def __init__(self, values, device=0):
            super().__init__(values, device)
            self.dtype, self._version = f"torch.{values.dtype}", 0

        detach = resolve_conj = resolve_neg = lambda self: self
        is_conj = is_neg = lambda self: False

        def __setitem__(self, where, other):
            super().__setitem__(where, other)
            increment_version(self)

        def cpu(self):
            return types.SimpleNamespace(numpy=self._download)

        def to(self, dtype):
            return self._new(self.values.astype(dtype))

        def new_empty(self, shape, dtype):
            return self._new(np.full(shape, np.nan, dtype))

    class Mutable(Common):
        def astype(self, dtype):
            return self._new(self.values.astype(state.canonical(dtype)))

        def get(self):
            return self._download()

    class Immutable(Mutable):
        def __dlpack__(self, *, stream):
            return self._export(stream)

        def __array_namespace__(self):
            return module

    module.runtime = state
    module.make = {"torch": Tensor, "cupy": Mutable}.get(name, Immutable)
    module.Tensor = module.ndarray = module.Array = module.make
    module.float32, module.float64 = np.float32, np.float64
    module.empty = lambda shape, dtype: Mutable(np.full(shape, np.nan, dtype), state.device)
    module.asarray, module.from_dlpack, module.enable_x64 = asarray, from_dlpack, state.enable_x64
    module.dtypes = types.SimpleNamespace(canonicalize_dtype=state.canonical)
    graph = types.SimpleNamespace(increment_version=increment_version)
    module.autograd = types.SimpleNamespace(graph=graph)
    module.cuda = types.SimpleNamespace(
        device=state.select,
        Device=state.select,
        current_stream=state.stream,
        get_current_stream=state.stream,
    )
    return module


_plain = library("plain")


def to_device(values, device=0):
    """An array of no known library that speaks DLPack. Products with it are of its kind too.

    Its `get()` is a download that ptxsim counts, and its `values` are a look that it does not.
    """
    return _plain.make(np.asarray(values), device)
