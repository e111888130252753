"""Reads nvcc's demangled --resource-usage output, and fails if a kernel spills many registers."""

import re
import sys

# ptxas spills a few words to fit more threads. More than this means that a loop has outgrown
# its registers.
MOST_SPILLED = 32
SHOWN = 12
ENTRY = re.compile(
    r"entry function '(.*)' for '(\w+)'\n.*\n.* (\d+) bytes spill stores.*\n.*Used (\d+) registers"
)


def main() -> int:
    log = sys.stdin.read()
    if "Compiling entry function" not in log:
        print("the CUDA module was not compiled again, so there are no registers to report")
        return 0
    kernels = [
        (int(spilled), int(registers), architecture, re.sub(r"^void |\w+::", "", name))
        for name, architecture, spilled, registers in ENTRY.findall(log)
        if "hmglib" in name
    ]
    if not kernels:
        print("nvcc's report of registers was not understood")
        return 1
    print(f"The heaviest of {len(kernels)} compiled kernels:")
    for spilled, registers, architecture, name in sorted(kernels, reverse=True)[:SHOWN]:
        print(f"  {architecture} {registers:3} registers, {spilled:3} bytes spilled: {name:.90}")
    return int(max(kernels)[0] > MOST_SPILLED)


if __name__ == "__main__":
    sys.exit(main())
