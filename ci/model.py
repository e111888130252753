"""Measures the report's cases in ptxsim's model, and writes the package's file of those times.

Usage: PTXSIM_PROFILE=FILE ci/simulate ci/model.py [WORD...]

FILE gets each kernel's profile. With words, only the cases whose names hold them all are measured.
"""

import csv
import ctypes
import os
import sys
from pathlib import Path

from hmglib_py import _report


def measure(name: str, ptxsim: ctypes.CDLL) -> dict[str, str]:
    trial, row = _report.Trial(_report.CASES[name]), {"case": name}
    for step in _report.STEPS:
        if step == "product":
            trial.product()  # the report's clock does not count the first one either
        ptxsim.ptxsim_report(None)
        getattr(trial, step)()
        for gpu in _report.MODELLED_GPUS:
            row[f"{step} {gpu}"] = f"{1e3 * ptxsim.ptxsim_model(gpu.encode()):.2f}"
        ptxsim.ptxsim_report(f"{name}: {step}".encode())
    if not (error := trial.error()) <= _report.TOL:
        sys.exit(f"{name} has the error {error:.1e}")
    return row


def main() -> None:
    if not os.environ.get("PTXSIM_PROFILE") or not _report.simulated():
        sys.exit(__doc__)
    ptxsim = ctypes.CDLL("libptxsim.so")  # the plug-in has loaded it
    ptxsim.ptxsim_model.restype = ctypes.c_double
    names = [name for name in _report.CASES if set(sys.argv[1:]) <= set(name.split())]
    if not names:
        sys.exit("the cases are:\n" + "\n".join(_report.CASES))
    rows = _report.modelled_times()
    for name in names:
        rows[name] = measure(name, ptxsim)
        print(rows[name], flush=True)
    with (Path(__file__).parents[1] / "python/hmglib_py" / _report.MODEL_FILE).open("w") as file:
        writer = csv.DictWriter(file, list(rows[names[0]]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows[name] for name in _report.CASES if name in rows)


if __name__ == "__main__":
    main()
