"""The GPUs that the build compiles for by default, with stand-ins for nvcc and nvidia-smi."""

import shutil
import subprocess
from pathlib import Path

import pytest

CMAKE = shutil.which("cmake")
pytestmark = pytest.mark.skipif(CMAKE is None, reason="needs cmake")

# What nvcc --list-gpu-code gives.
NVCC_12_0 = "50 52 53 60 61 62 70 72 75 80 86 87 89 90"
NVCC_13_0 = "75 80 86 87 88 89 90 100 110 103 120 121"
SCRIPT = f"""
cmake_minimum_required(VERSION 3.24)
include("{Path(__file__).parents[1]}/cmake/architectures.cmake")
hmglib_find_architectures(known present)
hmglib_choose_architectures("${{known}}" "${{present}}" flags description)
message(STATUS "${{flags}};${{description}}")
"""
ALL_OF_13 = "75:75 75:80 90:90 90:100 90:110 90:120"


@pytest.mark.parametrize(
    ("known", "smi", "machine_code", "ptx"),
    [
        (NVCC_13_0, None, ALL_OF_13, 90),
        (NVCC_12_0, None, "60:60 70:70 70:80 90:90", 90),
        (NVCC_13_0, "echo Failed to initialize NVML, version 580.65; exit 18", ALL_OF_13, 90),
        (NVCC_13_0, "echo 7.5", "75:75", 75),
        (NVCC_12_0, "echo 6.0", "60:60", 60),
        (NVCC_13_0, "echo 12.0; echo 8.9; echo 8.9", "89:89 120:120", 120),
        (NVCC_12_0, "echo 12.0", "90:90", 90),
        (NVCC_13_0, "echo 6.1; echo 8.6", "86:86", 86),
        (NVCC_13_0, "echo 6.1", ALL_OF_13, 90),
    ],
)
def test_the_gpus_present_or_else_all_major_ones(tmp_path, known, smi, machine_code, ptx):
    for name, body in ("nvcc", f"printf 'sm_%s\\n' {known}"), ("nvidia-smi", smi):
        if body:
            (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
            (tmp_path / name).chmod(0o755)
    (tmp_path / "choose.cmake").write_text(SCRIPT)
    command = [CMAKE, f"-DCMAKE_CUDA_COMPILER={tmp_path}/nvcc", "-P", tmp_path / "choose.cmake"]
    done = subprocess.run(command, env={"PATH": tmp_path}, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    *flags, description = done.stdout.strip().split(";")
    pairs = [pair.split(":") for pair in machine_code.split()]
    assert [flag.removeprefix("-gencode=") for flag in flags if "gencode" in flag] == [
        *(f"arch=compute_{source},code=sm_{target}" for source, target in pairs),
        f"arch=compute_{ptx},code=compute_{ptx}",
    ]
    assert description == ", ".join(f"sm_{target}" for _, target in pairs) + f" and PTX {ptx}"
    assert ("too old" in done.stderr) == ("6.1" in (smi or ""))
