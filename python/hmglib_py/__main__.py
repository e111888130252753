"""python -m hmglib_py shows the build. Its commands verify the back ends, and time a GPU."""

from __future__ import annotations

import argparse
import sys

from . import _cpu
from ._report import report, simulated
from ._selfcheck import check


def show() -> None:
    print(f"hmglib-py {_cpu.version}, Python {sys.version.split()[0]}, SIMD {_cpu.simd}")
    for name, obstacle, details in _cpu.describe_backends():
        state = f"not usable: {obstacle}" if obstacle else "usable"
        print(f"  {name:12} {state}" + (f" ({details})" if details else ""))
    if simulated():
        print('  The back end "cuda" is linked to the simulator ptxsim, which is NOT A GPU.')


def main(words: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        "python -m hmglib_py", description="Shows the build and its back ends."
    )
    commands = parser.add_subparsers(dest="command")
    checking = commands.add_parser("check", help="verify back ends against the exact sum")
    checking.add_argument("backend", nargs="*", help="by default, all that are usable")
    commands.add_parser("report", help='verify the back end "cuda", then time it beside a model')
    arguments = parser.parse_args(words)
    show()
    if arguments.command is None:
        return 0
    if arguments.command == "check":
        failures = sum(check(backend) for backend in arguments.backend or _cpu.backends())
    elif "cuda" in _cpu.backends():
        failures = check("cuda") + report()
    else:
        print('there is nothing to time, since the back end "cuda" is not usable')
        return 1
    print(f"{failures} checks FAILED" if failures else "all checks passed")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
