"""Reads nvcc's demangled --resource-usage output, and reports the hot kernels."""

import re
import sys

HOT = {
    "Fused blocks, one vector": "FusedProduct<1>",
    "Fused blocks, eight vectors": "FusedProduct<8>",
    "Exact sum": "BandSums",
    "Dense assembly": r"for_entries<[\w:]*assemble\(",
    "ACA entries": r"for_entries<[\w:]*compute_residuals\(",
    "ACA residuals": r"run_threads<[\w:]*compute_residuals\(",
    "ACA reduction": "ReduceByKeyAgent.*Summarize",
    "Built-in GEMV": r"builtin_gemv\(",
    "Sum of overlapping outputs": r"apply_panels\(",
    "Nested bases": r"(upward|downward)\(",
}
# ptxas spills a few words to fit more threads. More than this means that a loop has outgrown
# its registers.
MOST_SPILLED = 32
ENTRY = re.compile(
    r"entry function '(.*)' for '(\w+)'\n.*\n.* (\d+) bytes spill stores.*\n.*Used (\d+) registers"
)


def main() -> int:
    kernels = ENTRY.findall(sys.stdin.read())
    if not kernels:
        print("the CUDA module was not compiled again, so there are no registers to report")
        return 0
    failed = False
    for label, pattern in HOT.items():
        found = [kernel for kernel in kernels if re.search(pattern, kernel[0])]
        cells = []
        for architecture in sorted({kernel[1] for kernel in found}):
            own = [kernel for kernel in found if kernel[1] == architecture]
            spilled, registers = (max(int(kernel[i]) for kernel in own) for i in (2, 3))
            cells.append(f"{architecture}: {registers:3} registers, {spilled} bytes spilled")
            failed |= spilled > MOST_SPILLED
        print(f"{label:28}", "; ".join(cells) or "NOT FOUND")
        failed |= not found
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
