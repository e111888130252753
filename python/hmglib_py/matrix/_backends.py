"""Where a matrix can be built and applied."""

from .. import _cpu
from .._public import public


@public
def backends() -> list[str]:
    """The back ends that are usable here.

    If there is a GPU, this starts CUDA and launches a kernel on the current device. A child that is
    forked afterwards cannot use CUDA.

    Returns
    -------
    list of str
        Their names, among "cpu", "cuda" and "thrust-host".

    Examples
    --------
    >>> "cpu" in hm.backends()
    True
    """
    return _cpu.backends()
