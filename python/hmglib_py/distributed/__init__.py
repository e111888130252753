"""Kernel matrices that are spread over the ranks of an MPI communicator. It needs mpi4py."""

try:
    import mpi4py  # noqa: F401
except ImportError as error:
    raise ImportError('hmglib_py.distributed needs mpi4py: pip install "hmglib-py[mpi]"') from error

from ._matrix import HMatrix
from ._preconditioner import Preconditioner

__all__ = ["HMatrix", "Preconditioner"]
