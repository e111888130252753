"""The folders of cpp/src depend on each other only as docs/architecture.md says."""

import re
from pathlib import Path

SOURCES = Path(__file__).parents[1] / "cpp" / "src"
PATTERNS = "backends/batched/patterns/"


def read_includes():
    """For each source file, the project's own headers that it names."""
    return {
        path.relative_to(SOURCES).as_posix(): [
            name
            for name in re.findall(r'^#include "(.+)"', path.read_text("utf-8"), re.MULTILINE)
            if not name.startswith("hmglib/")
        ]
        for path in SOURCES.rglob("*")
        if path.suffix in {".cpp", ".hpp", ".cu", ".cuh"}
    }


def back_end(name):
    return name.split("/")[1] if name.startswith("backends/") else None


def violations(includes):
    """The chains of includes that lead from a file into a back end that is not its own."""
    found = []
    for start in includes:
        chains, seen = [[start]], set()
        for chain in chains:
            for name in includes[chain[-1]]:
                if name in seen or (start.startswith("geometry/") and name.startswith(PATTERNS)):
                    continue
                seen.add(name)
                foreign = back_end(name) not in (None, back_end(start))
                (found if foreign else chains).append([*chain, name])
    return [" -> ".join(chain) for chain in found]


def test_headers_are_named_by_their_path_from_the_root():
    includes = read_includes()
    assert {back_end(name) for name in includes} >= {None, "cpu", "batched"}
    assert {name for names in includes.values() for name in names} <= includes.keys()


def test_only_a_back_end_includes_its_headers():
    assert violations(read_includes()) == []


def test_a_way_through_shared_headers_is_found():
    includes = {
        "backends/cpu/a.cpp": ["geometry/b.hpp"],
        "backends/cpu/d.hpp": [],
        "geometry/b.hpp": [PATTERNS + "c.hpp"],
        PATTERNS + "c.hpp": [],
        "distributed/e.cpp": ["backends/cpu/d.hpp"],
    }
    assert violations(includes) == [
        f"backends/cpu/a.cpp -> geometry/b.hpp -> {PATTERNS}c.hpp",
        "distributed/e.cpp -> backends/cpu/d.hpp",
    ]


def test_only_runtime_os_depends_on_the_system():
    """`long` has 32 bits on Windows, `long double` 64 there and on Apple's processors."""
    system = re.compile(
        r"#include <(sys/.*|mach/.*|(unistd|pthread|sched|fcntl|dlfcn|windows|cpuid)\.h)>"
        r"|\b(_WIN32|__APPLE__|__linux__|M_PI\w*|M_SQRT\w+|aligned_alloc)\b"
        r"|(?<!long )\blong\b(?! long)"
    )
    found = [
        f"{path.name}: {match[0]}"
        for folder in (SOURCES, SOURCES.parent / "include", SOURCES.parent / "bindings")
        for path in folder.rglob("*.[ch]pp")
        if not {"os", "cuda"} & set(path.relative_to(folder).parts)
        for match in system.finditer(re.sub(r'//.*|".*"', "", path.read_text("utf-8")))
    ]
    assert found == []
