"""C++ files that are compiled as one translation unit keep their file-local names apart.

The compiler refuses most such clashes, but it would take two functions of one name for overloads.
"""

import re
from collections import defaultdict
from pathlib import Path

CPP = Path(__file__).parents[1] / "cpp"


def local_names(source):
    """What the anonymous namespaces declare. clang-format starts each declaration in column 0."""
    names = set()
    for body in re.findall(r"^namespace \{\n(.*?)^\}  // namespace$", source, re.S | re.M):
        for line in re.findall(r"^(?!template|namespace)[A-Za-z\[].*", body, re.M):
            line = re.sub(r"//.*|__attribute__\(\(.*?\)\)|alignas\(.*?\)|<.*?>", "", line)
            names.update(re.findall(r"(?<![:\w])(\w+)(?:\[.*\])?\s*(?:[({=;]|: )", line)[:1])
            if line.startswith("constexpr"):
                names.update(re.findall(r", (\w+) =", line))
    return names - {"enum", "static_assert", "operator"}


def units():
    listed = (CPP / "src" / "CMakeLists.txt").read_text("utf-8")
    for folders in re.findall(r"^hmglib_add_unit\(\w+ -O\w (.+)\)", listed, re.M):
        paths = [path for name in folders.split() for path in (CPP / "src" / name).rglob("*.cpp")]
        yield [p for p in paths if "cuda" not in p.parts and not p.stem.endswith("routines")]
    yield list((CPP / "bindings").glob("*.cpp"))


def test_no_two_files_of_a_unit_share_a_local_name():
    found = list(units())
    assert len(found) > 1
    clashes = {}
    for unit in found:
        owners = defaultdict(list)
        for path in unit:
            source = path.read_text("utf-8")
            namespace = "".join(re.findall(r"^namespace (\S+) \{$", source, re.M)[:1])
            for name in local_names(source):
                owners[f"{namespace}::{name}"].append(path.relative_to(CPP).as_posix())
        clashes |= {name: files for name, files in owners.items() if len(files) > 1}
    assert clashes == {}, "rename one of each"


def test_each_kind_of_declaration_is_seen():
    source = """
namespace {
constexpr Index kOne = 1, kTwo = 2;  // not(this)
struct Draft : Base {
  int member;
};
using Numbers = std::vector<double>;
template <class T>
std::vector<T> gather(const T* from) {
  return helper(from);
}
void Draft::method() {}
}  // namespace
void exported() {}
"""
    assert local_names(source) == {"kOne", "kTwo", "Draft", "Numbers", "gather"}
