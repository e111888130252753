"""Files of each version, and damaged ones. `Parsed` follows the manual, not the library."""

import contextlib
import struct
import zlib
from collections import defaultdict
from pathlib import Path

import hmglib_py as hm
import numpy as np
import pytest
from reference import dense, dense_gradient, worst_error

DATA = Path(__file__).parent / "data"

# The matrices in DATA. They were saved once, with tol=1e-4 and leaf_size=12, and must always load.
KERNEL = hm.Matern(nu=0.5, length_scale=[0.7, 2.0], variance=3.0)
X = np.c_[np.arange(120) * 37 % 120 / 20, np.arange(120) * 53 % 120 / 400]
Y = X[:90] * 0.9 + 0.01
FIXTURES = {"h": None, "h2": Y, "spectral": Y}


def fixture(format):
    return DATA / f"version{2 if format == 'spectral' else 1}-{format}.hm"


@pytest.fixture(params=FIXTURES)
def format(request):
    return request.param


class Parsed:
    """A file's fields by name: `values` lists what they hold, and `offsets` where they start."""

    def __init__(self, data):
        self.data, self.at = data, 8
        self.values, self.offsets = defaultdict(list), defaultdict(list)
        self.scalars("version size")
        coefficients = self.read("coefficients") if self["version"] >= 4 else 0
        for _ in range(max(coefficients, 1)):
            if coefficients:
                self.read("coefficient", 2, "f8")
            self.contents()
        self.read("checksum")

    def contents(self):
        """Both parts of a complex matrix are taken to have the same kind of kernel and format."""
        self.scalars("family variance:f8 shape:f8 symmetric_kernel")
        self.read("length_scale", self.read("dimension"), "f8")
        if self["family"] == 13:
            self.part()
        if self["version"] >= 5:
            self.read("turn", self.read("turn_count"), "f8")
        self.scalars("format tol:f8 rank eta:f8 leaf_size split store max_memory attempts")
        self.scalars("square symmetric transposed float32 takes_indices")
        rows = self.tree()
        cols = rows if self["square"] else self.tree()
        for _ in range(self.read("witnesses")):
            self.scalars("witness_row norm:f8 product:f8")
        if self.read("complete"):
            self.blocks("near")
            far = self.blocks("far")
            if self["format"] == 0:
                self.factors([(rows[t], cols[s]) for t, s, _ in far])
            else:
                for tree in [rows] if self["symmetric"] else [rows, cols]:
                    self.bases(len(tree))

    def __getitem__(self, name):
        return self.values[name][0]

    def read(self, name, count=None, dtype="i8"):
        array = np.frombuffer(self.data, "<" + dtype, 1 if count is None else count, self.at)
        self.offsets[name].append(self.at)
        self.values[name].append(array.item() if count is None else array)
        self.at += -array.nbytes // 8 * -8
        return self.values[name][-1]

    def scalars(self, fields):
        parts = [field.partition(":") for field in fields.split()]
        return [self.read(name, dtype=dtype or "i8") for name, _, dtype in parts]

    def part(self):
        self.scalars("part_family part_variance:f8 part_shape:f8")
        self.read("part_scales", self.read("part_scale_count"), "f8")
        self.read("rotation", self.read("rotation_count"), "f8")
        for _ in range(self.read("parts")):
            self.part()

    def tree(self):
        """Returns the sizes of its clusters."""
        count = self.read("points")
        self.read("order", count)
        self.read("coordinates", count * self["dimension"], "f8")
        sizes = [count] if count and self["format"] != 2 else []
        for size in sizes:
            if first := self.read("first_child"):
                sizes += [first, size - first]
        return sizes

    def blocks(self, name):
        return [self.scalars(f"{name}_row {name}_col {name}_flags") for _ in range(self.read(name))]

    def matrix(self, name, count):
        self.read(name, count, "f4" if self.read("single") else "f8")

    def factors(self, shapes):
        for m, n in shapes:
            if rank := self.read("block_rank"):
                self.read("scale", dtype="f8")
                self.matrix("u", rank * m)
                self.matrix("v", rank * n)

    def bases(self, clusters):
        self.read("positions", self.read("skeleton_points"))
        for _ in range(clusters):
            self.scalars("skeleton_begin skeleton_end")
        for _ in range(self.read("levels")):
            for _ in range(self.read("transfers")):
                begin, end, rank, mixes = self.scalars("begin end transfer_rank interpolates")
                if mixes:
                    self.read("candidate_order", end - begin, "i4")
                    self.matrix("coefficients", rank * (end - begin - rank))


def patched(data, offset, value, code="q"):
    """`data` with one number replaced, and its checksum repaired."""
    body = bytearray(data[:-8])
    struct.pack_into("<" + code, body, offset, value)
    return bytes(body) + struct.pack("<q", zlib.crc32(body))


@pytest.fixture
def load(tmp_path):
    def load_bytes(data, **options):
        path = tmp_path / "damaged.hm"
        path.unlink(missing_ok=True)
        path.write_bytes(data)
        return hm.load(path, **options)

    return load_bytes


def test_files_of_each_version_load(format):
    matrix = hm.load(fixture(format))
    assert matrix.stats["format"] == format
    assert matrix.stats["far_blocks"] > 0
    assert worst_error(matrix, dense(KERNEL, X, FIXTURES[format])) <= 1e-4


COMPOSED = 2 * hm.Wendland([9, 30], 2, rotation=0.1) * hm.Periodic(2, 7) + (KERNEL + 0.5)


def test_a_file_of_version_3(load, tmp_path):
    good = (DATA / "version3-h.hm").read_bytes()
    assert worst_error(load(good), dense(COMPOSED, X)) <= 1e-4
    hm.HMatrix(COMPOSED, X, tol=1e-4, leaf_size=12, format="h").save(tmp_path / "new.hm")
    for file in Parsed((tmp_path / "new.hm").read_bytes()), Parsed(good):
        assert (file["version"], file["variance"], file.at) == (3, 5.5, file["size"])
        assert file.values["part_family"] == [13, 14, 17, 18, 13, 2, 15]
        assert file.values["rotation"][2][1] == pytest.approx(-np.sin(0.1))
    counts = ["part_family", "part_scale_count", "rotation_count", "parts"]
    damage = [(file.offsets[name][2], value) for name in counts for value in (-1, 5, 2**40)]
    damage.remove((file.offsets["part_family"][2], 5))
    reals = ["part_variance", "part_shape", "part_scales", "rotation"]
    for offset, value in [(8, 2), *damage, *((file.offsets[name][2], -1) for name in reals)]:
        with pytest.raises(hm.FileFormatError):
            load(patched(good, offset, value))


def test_a_file_of_version_4(load, tmp_path):
    good, kernel = (DATA / "version4-h2.hm").read_bytes(), 1j * hm.Helmholtz(3.0)
    assert worst_error(load(good), dense(kernel, X).conj().T) <= 1e-4
    hm.HMatrix(kernel, X, tol=1e-4, leaf_size=12, format="h2").H.save(tmp_path / "new.hm")
    for file in Parsed((tmp_path / "new.hm").read_bytes()), Parsed(good):
        assert (file["version"], file["coefficients"], file.at) == (4, 2, file["size"])
        assert file.values["part_family"] == [14, 15, 20, 14, 15, 21]
        np.testing.assert_array_equal(file.values["coefficient"], [[0, -1], [-1, 0]])
    damage = [(file.offsets["coefficients"][0], value) for value in (-1, 0, 1, 3)]
    damage += [(8, 3), (file.offsets["coefficient"][1], -1), (file.offsets["transposed"][1], 0)]
    for offset, value in damage:
        with pytest.raises(hm.FileFormatError):
            load(patched(good, offset, value))


def test_a_file_of_version_5(load, tmp_path):
    good, kernel = (DATA / "version5-h2.hm").read_bytes(), hm.Gaussian([0.7, 2.0], rotation=0.3)
    for exact in dense(kernel, X, Y), dense_gradient(kernel, X, Y):
        assert worst_error(load(good), exact) <= 1e-4
    hm.HMatrix(kernel, X, Y, tol=1e-4, leaf_size=12, format="h2").save(tmp_path / "new.hm")
    for file in Parsed((tmp_path / "new.hm").read_bytes()), Parsed(good):
        assert (file["version"], file["family"], file.at) == (5, 1, file["size"])
        assert file["turn"][1] == pytest.approx(-np.sin(0.3))
    damage = [(file.offsets["turn_count"][0], value) for value in (-1, 0, 3, 2**40)]
    for offset, value in [(8, 4), (file.offsets["turn"][0], -1), *damage]:
        with pytest.raises(hm.FileFormatError):
            load(patched(good, offset, value))


def entries(rows, cols):
    return np.exp(X[rows, :1] - 2 * Y[cols, 0]) + rows[:, None] % 2


def test_a_file_of_version_1_without_its_compression_loads():
    """It is from_entries(entries, X[:40], Y[:30], format="h", store="none").T in float32."""
    file = Parsed(fixture("entries").read_bytes())
    exact = entries(np.arange(40), np.arange(30))
    assert (file["complete"], file["witnesses"], file.at) == (0, 16, file["size"])
    assert file["product"] == pytest.approx(exact[file["witness_row"]] @ np.cos(np.arange(30)))
    matrix = hm.load(fixture("entries"), kernel=entries)
    assert matrix.dtype == np.float32
    assert worst_error(matrix, exact.T) <= 1e-4


def test_the_layout_is_the_documented_one(format, tmp_path):
    hm.HMatrix(KERNEL, X, FIXTURES[format], tol=1e-4, leaf_size=12, format=format).save(
        tmp_path / "new.hm"
    )
    for data in fixture(format).read_bytes(), (tmp_path / "new.hm").read_bytes():
        file = Parsed(data)
        assert data[:8] == b"\x89HMGLIB\n"
        assert file.at == file["size"] == len(data)
        assert file["checksum"] == zlib.crc32(data[:-8])
        assert (file["family"], file["shape"], file["variance"], file["tol"]) == (2, 0.5, 3, 1e-4)
        np.testing.assert_array_equal(file["coordinates"].reshape(2, -1).T, X[file["order"]])


def test_other_files(load):
    good = fixture("h").read_bytes()
    for data, message in [
        (b"", "is empty"),
        (b"\x93NUMPY" + bytes(200), "not a saved hmglib matrix"),
        (patched(good, 8, 6), "version 6, which is newer.*upgrade"),
        (good + bytes(8), "too long"),
        (patched(good + bytes(8), 16, len(good) + 8), "data after the matrix"),
    ]:
        with pytest.raises(hm.FileFormatError, match=f"damaged.hm.*{message}"):
            load(data)


def test_truncation(load, format):
    good = fixture(format).read_bytes()
    for size in [*range(1, 40), *range(40, len(good), 97), len(good) - 1]:
        with pytest.raises(hm.FileFormatError, match="truncated"):
            load(good[:size])
    for size in range(32, len(good), 40):
        with pytest.raises(hm.FileFormatError, match="corrupted"):
            load(patched(good[:size], 16, size))


def test_any_flipped_bit_is_noticed(load, format):
    good = fixture(format).read_bytes()
    bits = np.random.default_rng(0).integers(8 * len(good), size=300)
    for bit in [*range(8 * 24), *bits, 8 * len(good) - 1]:
        data = bytearray(good)
        data[bit // 8] ^= 1 << bit % 8
        with pytest.raises(hm.FileFormatError):
            load(data)


def test_no_field_may_be_negative_huge_or_nan(load, format):
    good = fixture(format).read_bytes()
    file = Parsed(good)
    unbounded = {"leaf_size", "max_memory"}
    for name in file.offsets.keys() - {"checksum"}:
        offset, value = next(
            pair
            for pair in zip(file.offsets[name], file.values[name], strict=True)
            if np.size(pair[1])
        )
        # All bits set is -1 as an integer and NaN as a real number.
        values = [-1]
        if np.asarray(value).dtype.kind == "i" and name not in unbounded:
            values += [2**31 + 5, 2**40, 2**61, 2**63 - 1, -(2**63)]
        for value in values:
            with pytest.raises(hm.FileFormatError):
                load(patched(good, offset, value))


@pytest.mark.parametrize(
    ("format", "name", "change", "message"),
    [
        ("h", "order", lambda file: file["order"][1], "order of the points"),
        ("h", "leaf_size", lambda file: 1, "size of a leaf"),
        ("h", "first_child", lambda file: file["points"], "split of a cluster"),
        ("h", "symmetric_kernel", lambda file: 0, "symmetric"),
        ("h", "near_flags", lambda file: 1, "flags of a block"),
        ("h", "far_flags", lambda file: 4, "flags of a block"),
        ("h", "near_col", lambda file: 0, "below the diagonal"),
        ("spectral", "version", lambda file: 1, "format"),
        ("spectral", "complete", lambda file: 1, "stored blocks"),
        ("spectral", "split", lambda file: 1, "settings for format spectral"),
        ("h2", "near_row", lambda file: 0, "overlap"),
        ("h2", "far_col", lambda file: 0, "overlap"),
        ("h2", "symmetric", lambda file: 1, "symmetric"),
        ("h2", "positions", lambda file: file["positions"][1], "position of a skeleton point"),
        ("h2", "skeleton_end", lambda file: 5, "skeleton of a cluster"),
        ("h2", "end", lambda file: file["points"] + 1, "candidates of a transfer"),
        ("h2", "candidate_order", lambda file: 0, "order of a transfer"),
    ],
)
def test_numbers_in_range_that_do_not_fit_together(load, format, name, change, message):
    good = fixture(format).read_bytes()
    file = Parsed(good)
    with pytest.raises(hm.FileFormatError, match=message):
        load(patched(good, file.offsets[name][0], change(file)))


@pytest.mark.parametrize("format", ["h", "h2"])
def test_seeded_corruption_with_a_repaired_checksum(load, format):
    """Such a file may describe another matrix, but then one that is small and safe to use."""
    good = fixture(format).read_bytes()
    file, random = Parsed(good), np.random.default_rng(1)
    names = sorted(file.offsets.keys() - {"checksum"})
    limit, accepted = 10 * hm.load(fixture(format)).nbytes, 0
    for _ in range(1500):
        data = good
        for name in random.choice(names, random.integers(1, 3)):
            offset = random.choice(file.offsets[name])
            (old,) = struct.unpack_from("<q", data, offset)
            choices = [old ^ 1 << int(random.integers(63)), old ^ 1, int(random.integers(130))]
            data = patched(data, offset, choices[random.integers(3)])
        # A small max_memory is as valid in a file as anywhere.
        with contextlib.suppress(hm.FileFormatError):
            matrix = load(data, max_memory=2**30)
            assert matrix.nbytes < limit
            for side in matrix, matrix.T:
                assert (side @ np.ones((side.shape[1], 3))).shape == (side.shape[0], 3)
            accepted += 1
    assert 0 < accepted < 750
