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
