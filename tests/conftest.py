import functools
import os
import subprocess
import sys
from pathlib import Path

import hmglib_py as hm
import pytest


@pytest.fixture(params=["cpu", "thrust-host", "cuda"])
def backend(request):
    """Runs a test on each back end."""
    if request.param not in hm.backends():
        pytest.skip(f'the back end "{request.param}" is not usable here: it needs a GPU or a build')
    return request.param


@pytest.fixture(params=["h", "h2"])
def format(request):
    return request.param


@pytest.fixture
def build(backend, format):
    """HMatrix on each back end and in each format, with leaves that give few points a deep tree."""
    return functools.partial(hm.HMatrix, backend=backend, format=format, leaf_size=16)


@pytest.fixture
def run_python():
    """Runs a script in a new process, which can import from this folder, and returns its output."""

    def run(script, *arguments, **environment):
        path = os.pathsep.join([str(Path(__file__).parent), os.environ.get("PYTHONPATH", "")])
        done = subprocess.run(
            [sys.executable, "-c", script, *map(str, arguments)],
            env=os.environ | {"PYTHONPATH": path} | environment,
            capture_output=True,
            text=True,
            timeout=600,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    return run
