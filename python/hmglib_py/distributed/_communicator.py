"""The ranks of a communicator, which exchange data and fail together.

Before data moves, all ranks meet to say whether they have failed and which call they are in. A rank
that fails goes straight to a meeting, which is then whichever one the others reach next.
"""

from __future__ import annotations

import functools
import pickle
import time
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI

from ._os import usable_cores, yield_core

_T = TypeVar("_T")
Messages = Sequence[tuple[int, Any]]  # of a peer and contiguous bytes

# Older MPI libraries count in 32 bits.
_LONGEST_MESSAGE = 2**30
# With more ranks than cores, one that only yielded would keep taking turns from those that work.
# The seconds that it sleeps instead are a choice.
_CROWDED_PAUSE = 1e-4


@functools.cache
def _key() -> int:
    return MPI.Comm.Create_keyval(delete_fn=lambda comm, key, own: own.comm.Free())


def _require_mpi() -> None:
    """At any other time, MPI answers a call by ending the process."""
    if MPI.Is_finalized():
        raise RuntimeError("MPI has been finalized; use distributed matrices before MPI.Finalize()")
    if not MPI.Is_initialized():
        raise RuntimeError(
            "MPI is not initialized; call MPI.Init() first, or leave mpi4py.rc.initialize on"
        )


def communicator_of(comm: Any) -> Communicator:
    """All matrices on a communicator share one copy of it, since MPI has few to give."""
    _require_mpi()
    comm = MPI.COMM_WORLD if comm is None else comm
    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise TypeError(f"comm must be an mpi4py intracommunicator, not {comm!r}")
    communicator: Communicator | None = comm.Get_attr(_key())  # type: ignore[assignment]
    if communicator is None:
        communicator = Communicator(comm.Dup())
        comm.Set_attr(_key(), communicator)
    return communicator


class Communicator:
    def __init__(self, comm: MPI.Intracomm) -> None:
        self.comm = comm
        self.rank, self.size = comm.Get_rank(), comm.Get_size()
        self.matrices = 0
        self._call = ""
        self._raised = False
        self._interrupt: KeyboardInterrupt | None = None
        node = comm.Split_type(MPI.COMM_TYPE_SHARED)
        self.node_rank, self.node_size = node.Get_rank(), node.Get_size()
        self.cores = usable_cores()
        self.core_sharers = sum(not self.cores.isdisjoint(c) for c in node.allgather(self.cores))
        node.Free()

    @contextmanager
    def together(self, call: str) -> Iterator[None]:
        """Raises on all ranks what the block raises on any, or that they are in different calls."""
        _require_mpi()
        outer, self._call, self._raised = self._call, call, False
        try:
            yield
            self._call += " (at its end)"
            self._meet()
            if self._interrupt:
                interrupt, self._interrupt = self._interrupt, None
                raise interrupt
        except BaseException as error:
            if not self._raised:
                self._meet(error)
            raise
        finally:
            self._call = outer

    def specify(self, details: str) -> None:
        """Adds to the current call what else must be the same on all ranks."""
        self._call += f" {details}"

    def exchange(self, sent: Messages, received: Messages) -> None:
        self._meet()
        requests = [self.comm.Irecv(part, peer) for peer, part in _pieces(received)]
        requests += [self.comm.Isend(part, peer) for peer, part in _pieces(sent)]
        self._wait(requests)

    def collect(self, small: _T) -> list[_T]:
        """Every rank's object."""
        self._meet()
        return self.comm.allgather(small)

    def total(self, values: Any) -> Any:
        """The sum over the ranks, in one order for all, which MPI's own does not promise."""
        with self.together("a sum"):
            own = np.ascontiguousarray(values, np.float64)
            self.specify(f"of shape {own.shape}")
            terms = np.empty((self.size, *own.shape))
            self._meet()
            self._wait([self.comm.Iallgather(own, terms)])
            return terms.sum(0)

    def _meet(self, error: BaseException | None = None) -> None:
        error, self._interrupt = error or self._interrupt, None
        call = zlib.crc32(self._call.encode())
        votes = np.array([error is not None, call, -call], np.int64)
        self._wait([self.comm.Iallreduce(MPI.IN_PLACE, votes, MPI.MAX)])
        if not votes[0] and votes[1] == -votes[2]:
            return
        self._raised = True
        reports = self.comm.allgather((self._call, None if error is None else _portable(error)))
        for rank, (_, pickled) in enumerate(reports):
            if pickled is not None and error is not None and rank == self.rank:
                raise error
            if pickled is not None:
                first = pickle.loads(pickled)
                first.add_note(f"Raised on rank {rank}.")
                raise first
        calls = [call for call, _ in reports]
        other = next(rank for rank, call in enumerate(calls) if call != calls[0])
        raise ValueError(
            f"all ranks must make the same call, but rank 0 is in {calls[0]} "
            f"and rank {other} is in {calls[other]}"
        )

    def _wait(self, requests: list[MPI.Request]) -> None:
        """Leaves the core to ranks that share it. Ctrl-C is kept for the next meeting."""
        crowded = self.core_sharers > len(self.cores)
        pause = functools.partial(time.sleep, _CROWDED_PAUSE) if crowded else yield_core
        while True:
            try:
                while not MPI.Request.Testall(requests):
                    pause()
                return
            except KeyboardInterrupt as interrupt:
                self._interrupt = interrupt


def _pieces(messages: Messages) -> Iterator[tuple[int, Any]]:
    for peer, data in messages:
        for start in range(0, len(data), _LONGEST_MESSAGE):
            yield peer, [data[start : start + _LONGEST_MESSAGE], MPI.BYTE]


def _portable(error: BaseException) -> bytes:
    """The error pickled, or else its message in the nearest of its base classes that can be."""
    with suppress(Exception):
        pickle.loads(pickled := pickle.dumps(error))
        return pickled
    for kind in type(error).__mro__[1:-1]:
        with suppress(Exception):
            if issubclass(kind, BaseException):
                pickle.loads(pickled := pickle.dumps(kind(f"{type(error).__name__}: {error}")))
                return pickled
    return pickle.dumps(RuntimeError(type(error).__name__))
