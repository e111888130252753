"""Ctrl-C, the GIL, threads and fork."""

import os
from concurrent.futures import ThreadPoolExecutor

import hmglib_py as hm
import numpy as np
import ptxsim
import pytest
from numpy.testing import assert_array_equal

KERNEL = hm.Matern(1.5, 0.2)
X = np.random.default_rng(0).random((600, 2))

# A Python thread sends the signal, which it can only do if the GIL is released. Times are
# processor times, so a busy machine does not stretch them. Each job would take minutes.
INTERRUPT = """
import signal, sys, threading, time
import numpy as np, hmglib_py as hm

job, backend, delay = sys.argv[1], sys.argv[2], float(sys.argv[3])
kernel, options = hm.Matern(0.8), {"backend": backend, "threads": 2}
x = np.random.default_rng(0).random((4_000_000 if job == "ordering" else 400_000, 3))
v = x[:, 0]
before = hm.HMatrix(kernel, x[:300], **options) @ v[:300]
if job in ("product", "estimate"):
    matrix = hm.HMatrix(kernel, x, rank=1, eta=0, leaf_size=4096, store="none", **options)
work = {
    "direct": lambda: hm.direct(kernel, x, v, **options),
    "product": lambda: matrix @ v,
    "estimate": lambda: matrix.estimate_error(len(x)),
    "ordering": lambda: hm.HMatrix(kernel, x, store="none", **options),
    "h": lambda: hm.HMatrix(kernel, x[:100_000], tol=1e-12, format="h", store="none", **options),
    "h2": lambda: hm.HMatrix(kernel, x[:100_000], tol=1e-12, format="h2", store="none", **options),
}[job]
due = time.process_time() + delay

def interrupt():
    while time.process_time() < due:
        time.sleep(0.005)
    signal.raise_signal(signal.SIGINT)

signal.signal(signal.SIGINT, signal.default_int_handler)
threading.Thread(target=interrupt, daemon=True).start()
try:
    work()
except KeyboardInterrupt:
    print((time.process_time() - due) / options["threads"])
else:
    sys.exit("the work ran to its end")
assert np.array_equal(hm.HMatrix(kernel, x[:300], **options) @ v[:300], before)
"""


@pytest.mark.parametrize(
    ("job", "delay"),
    [("direct", 0.3), ("product", 0.3), ("estimate", 0.3), ("ordering", 0.3), ("h", 1), ("h2", 1)],
)
def test_long_work_releases_the_gil_and_stops_at_ctrl_c(run_python, backend, job, delay):
    if backend == "cuda" and ptxsim.loaded:
        pytest.skip("needs a GPU: under ptxsim, the launch between two waits takes many minutes")
    assert float(run_python(INTERRUPT, job, backend, delay, OPENBLAS_NUM_THREADS="1")) < 1


@pytest.mark.parametrize("store", ["none", "all"])
def test_one_matrix_serves_several_threads(build, store):
    matrix = build(KERNEL, X, X[:500] + 0.1, store=store)

    def use(seed):
        side = matrix.T if seed % 2 else matrix
        return side @ np.random.default_rng(seed).normal(size=(side.shape[1], 1 + seed % 3))

    with ThreadPoolExecutor(4) as pool:
        for seed, got in enumerate(list(pool.map(use, range(18)))):
            assert_array_equal(got, use(seed))


def test_threads_build_at_the_same_time(build):
    def use(nu):
        return build(hm.Matern(nu, 0.2), X[:300]) @ X[:300]

    smoothness = [0.5, 0.9, 0.9, 1.5, 3.3, 0.9]
    with ThreadPoolExecutor(4) as pool:
        assert_array_equal(list(pool.map(use, smoothness)), list(map(use, smoothness)))


FORK = """
import os, signal, sys, threading
import numpy as np, hmglib_py as hm

x = np.random.default_rng(0).random((1000, 2))
def build():
    return hm.HMatrix(hm.Matern(0.8), x, backend=sys.argv[1], leaf_size=32, threads=2)
matrix = build()
want = matrix @ x
stop = threading.Event()

def keep_busy():
    while not stop.is_set():
        build() @ x

other = threading.Thread(target=keep_busy)
for turn in range(4):
    if turn == 1:
        other.start()
    matrix @ x
    if (child := os.fork()) == 0:
        signal.alarm(120)
        os._exit(0 if np.array_equal([matrix @ x, build() @ x], [want, want]) else 1)
    if status := os.waitpid(child, 0)[1]:
        break
stop.set()
print(status)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork here")
def test_a_forked_child_works_even_if_the_parent_was_busy(run_python, backend):
    if backend == "cuda":
        pytest.skip("CUDA does not survive a fork")
    assert run_python(FORK, backend) == "0"


EXIT = """
import sys, threading, time
import numpy as np, hmglib_py as hm

class SlowExit:
    def __del__(self, sleep=time.sleep):
        sleep(0.3)

x = np.linspace(0, 1, 10**6)
threading.Thread(target=hm.direct, args=(hm.Gaussian(), x, x), daemon=True).start()
time.sleep(0.3)
sys.slow_exit = SlowExit()
print("leaving")
"""


def test_the_interpreter_may_exit_during_a_daemon_threads_call(run_python):
    assert run_python(EXIT) == "leaving"


def test_the_callers_floating_point_mode_is_left_alone(build):
    build(hm.Gaussian(0.01), X) @ X
    assert (np.float64(1e-300) * 1e-20).tobytes() != bytes(8)
