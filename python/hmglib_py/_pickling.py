"""Pickles of plain data under public names, so that private code is free to move.

docs/reference/file-format.md defines the state.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, ClassVar, TypeAlias

from ._errors import FileFormatError

State: TypeAlias = dict[str, Any]

# Raise it with any change to what an `_export` returns, and keep reading the earlier ones. A state
# has the first version that can hold it, which its `_export` names unless that is 1.
VERSION = 3
# Under this key, a state has its version and what stands for the private attributes.
KEY = "hmglib_py"
# Each is shown a state that has no version, and may turn it into one that has.
UPGRADES: list[Callable[[State], None]] = []


class Versioned:
    """Its state is its attributes, with plain data in place of the library's private ones."""

    _exported: ClassVar[tuple[str, ...]] = ()

    def _export(self) -> State:
        """Plain data for the attributes that `_exported` names."""
        return {}

    def _restore(self, data: State) -> None:
        """Undoes `_export`. Other objects of the same pickle may not have their attributes yet."""

    def __getstate__(self) -> Any:
        attributes, slots = _with_slots(super().__getstate__())
        state = {name: value for name, value in attributes.items() if name not in self._exported}
        state[KEY] = {"version": 1, **self._export()}
        return (state, slots) if slots else state

    def __setstate__(self, state: Any) -> None:
        attributes, slots = _with_slots(state)
        getattr(super(), "__setstate__", vars(self).update)(attributes)
        for name, value in slots.items():
            object.__setattr__(self, name, value)
        _complete(self)

    def __init_subclass__(cls, **keywords: Any) -> None:
        """A subclass's own __setstate__ often just fills the attributes, and calls no other."""
        super().__init_subclass__(**keywords)
        own = cls.__setstate__
        if own is not Versioned.__setstate__:

            @functools.wraps(own)
            def set_state(self: Versioned, state: Any) -> None:
                own(self, state)
                _complete(self)

            cls.__setstate__ = set_state  # type: ignore[method-assign]


def _complete(loaded: Versioned) -> None:
    """Turns the plain data among an object's attributes into its private ones."""
    attributes = vars(loaded)
    if KEY not in attributes:
        for upgrade in UPGRADES:
            upgrade(attributes)
    # There is none if a subclass's own __getstate__ took the attributes as they were.
    if data := attributes.pop(KEY, None):
        if data["version"] > VERSION:
            raise FileFormatError(
                f"this {type(loaded).__name__} was pickled in version {data['version']} of the "
                f"format, but this hmglib-py reads up to version {VERSION}; upgrade hmglib-py"
            )
        loaded._restore(data)


def _with_slots(state: Any) -> tuple[State, State]:
    """Python's state is a dictionary or None, and a pair if a subclass has __slots__."""
    attributes, slots = state if isinstance(state, tuple) else (state, None)
    return dict(attributes or {}), slots or {}
