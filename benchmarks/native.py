"""Builds the C++ programs of the benchmarks, in the user's cache folder."""

from __future__ import annotations

import hashlib
import os
import platform
import subprocess
import sys
import tarfile
from pathlib import Path

HTOOL_VERSION = "1.0.1rc2"
_FLAGS = ["-std=c++17", "-O3", "-march=native", "-ffast-math", "-fopenmp", "-DNDEBUG"]
if platform.machine() == "x86_64":
    # Tuned for some processors, the compiler would call the narrower vector exp.
    _FLAGS.append("-mprefer-vector-width=256")


class UnavailableError(RuntimeError):
    """A program could not be fetched or built."""


def _cache() -> Path:
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "hmglib-benchmarks"
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def _call(purpose: str, *command: str | Path) -> None:
    try:
        done = subprocess.run(command, capture_output=True, text=True)
    except OSError as error:
        raise UnavailableError(f"cannot {purpose}: {error}") from None
    if done.returncode:
        lines = done.stderr.strip().splitlines() or [f"exit status {done.returncode}"]
        causes = [line for line in lines if "error" in line.lower() or "cannot" in line]
        raise UnavailableError(f"cannot {purpose}: {(causes or lines)[0]}")


def _compiled(name: str, *arguments: str) -> Path:
    source = Path(__file__).with_name(f"{name}.cpp")
    command = [os.environ.get("CXX", "c++"), *_FLAGS]
    digest = hashlib.sha256(source.read_bytes() + repr((command, arguments)).encode())
    target = _cache() / f"{name}-{digest.hexdigest()[:12]}"
    if not target.exists():
        _call(f"build {source.name}", *command, source, *arguments, "-o", target)
    return target


def _htool_headers() -> Path:
    """From its source archive, since its own Python binding runs on one thread."""
    root = _cache() / f"htool_ddm-{HTOOL_VERSION}"
    headers = root / "lib/htool/include"
    if not headers.exists():
        archive = _cache() / f"{root.name}.tar.gz"
        if not archive.exists():
            download = [sys.executable, "-m", "pip", "download", "--no-deps", "--dest", _cache()]
            _call("fetch Htool", *download, "--no-binary=htool-ddm", f"htool-ddm=={HTOOL_VERSION}")
        with tarfile.open(archive) as tar:
            for member in tar:
                path = (_cache() / member.name).resolve()
                if member.isfile() and path.is_relative_to(headers.resolve()):
                    path.parent.mkdir(parents=True, exist_ok=True)
                    path.write_bytes(tar.extractfile(member).read())
    return headers


def htool_driver() -> Path:
    return _compiled("htool_driver", "-shared", "-fPIC", f"-I{_htool_headers()}", "-lopenblas")


def limits(threads: int, mebibytes: int) -> dict[str, float]:
    """Bytes read from memory, and float64 multiply-adds, per second."""
    command = [str(_compiled("limits")), str(threads), str(mebibytes)]
    bandwidth, fma = subprocess.check_output(command, text=True).split()
    return {"bandwidth": float(bandwidth), "fma": float(fma)}
