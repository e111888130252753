from collections.abc import Callable
from typing import Any, TypeAlias

_Progress: TypeAlias = Callable[[str, float], None] | None

simd: str
version: str

class Matrix:
    def __init__(
        self,
        kernel: dict[str, Any],
        x: object,
        y: object,
        options: dict[str, Any],
        progress: _Progress,
        stream: int = 0,
        /,
    ) -> None: ...
    def multiply(
        self, v: object, out: object, transposed: bool, progress: _Progress, stream: int = 0, /
    ) -> None: ...
    def estimate_error(self, rows: int, progress: _Progress, /) -> float: ...
    def stats(self) -> dict[str, Any]: ...
    def blocks(self) -> bytes: ...

class DeviceMemory:
    def __init__(self, device: int, shape: tuple[int, ...], item_size: int, /) -> None: ...
    def export(self, versioned: bool, /) -> object: ...

def direct(
    kernel: dict[str, Any],
    x: object,
    y: object,
    v: object,
    out: object,
    options: dict[str, Any],
    progress: _Progress,
    stream: int = 0,
    /,
) -> None: ...
def backends() -> list[str]: ...
def describe_backends() -> dict[str, tuple[str, str]]: ...
def __getattr__(name: str) -> Any: ...
