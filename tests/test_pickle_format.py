"""Pickles of earlier versions still load, and new ones hold plain data under public names."""

import copy
import gzip
import pickle
import pickletools
import threading
from dataclasses import dataclass
from pathlib import Path

import hmglib_py as hm
import numpy as np
import pickle_samples
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pickle_samples import GROUPS, TARGETS, X, Y, answers, table

FOLDER = Path(__file__).parent / "data" / "pickles"
VERSIONS = ["unversioned", "version1"]
KEY = "hmglib_py"


def saved(version, group):
    return pickle.loads(gzip.decompress((FOLDER / version / f"{group}.pickle.gz").read_bytes()))


def assert_as_saved(samples, version, group):
    """Only what a fit leaves for later, on many points, is an estimate."""
    with np.load(FOLDER / version / f"{group}.npz") as file:
        expected = dict(file)
    got = {
        f"{name}: {key}": np.asarray(value)
        for name, sample in samples.items()
        for key, value in answers(sample).items()
    }
    assert got.keys() == expected.keys()
    for key, want in expected.items():
        assert (got[key].dtype, got[key].shape) == (want.dtype, want.shape), key
        if want.dtype.kind not in "fc":
            assert got[key] == want, key
            continue
        tol = {"compressed: std": 1e-2, "compressed: likelihood": 1e-3}.get(key, 1e-8)
        tol = {"matrices": 2e-6, "labelled": 1e-2 if "mean" not in key else tol}.get(group, tol)
        assert_allclose(got[key], want, rtol=0, atol=tol * np.abs(want).max(), err_msg=key)


def assert_same(got, want):
    assert type(got) is type(want)
    for (key, one), other in zip(answers(got).items(), answers(want).values(), strict=True):
        assert_array_equal(one, other, err_msg=key, strict=True)


@pytest.mark.parametrize("group", GROUPS)
@pytest.mark.parametrize("version", VERSIONS)
def test_saved_pickles_answer_as_they_did_and_can_be_pickled_again(version, group):
    samples = saved(version, group)
    assert_as_saved(pickle.loads(pickle.dumps(samples)), version, group)
    assert_as_saved(samples, version, group)
    if own := samples.get("subclass"):
        assert type(own).__module__ == "pickle_samples"
        assert (own.note, own._private_note) == ("added by a user", [1, 2])


def test_saved_regressors_answer_as_they_did_and_keep_their_entries():
    pytest.importorskip("sklearn")
    samples = saved("version1", "regressors")
    with gzip.open(FOLDER / "version1" / "regressors.pickle.gz") as file:
        shells = Inspector(file).load()
    for name, sample in samples.items():
        assert outline(sample.__getstate__()) == outline(shells[name].state), name
    assert b"hmglib_py." not in pickle.dumps(samples)
    assert_as_saved(pickle.loads(pickle.dumps(samples)), "version1", "regressors")
    assert_as_saved(samples, "version1", "regressors")


def test_only_a_trend_needs_version_2():
    samples = saved("version2", "trends")
    assert_as_saved(samples, "version2", "trends")
    assert {sample.__getstate__()[KEY]["version"] for sample in samples.values()} == {2}
    assert hm.GaussianProcess().fit(X, Y).__getstate__()[KEY]["version"] == 1


def test_only_what_is_complex_needs_version_3():
    samples = saved("version3", "waves")
    assert_as_saved(samples, "version3", "waves")
    assert_as_saved(pickle.loads(pickle.dumps(samples)), "version3", "waves")
    assert {sample.__getstate__()[KEY]["version"] for sample in samples.values()} == {3}


@pytest.mark.parametrize("version", VERSIONS)
def test_a_process_that_has_not_imported_the_package(run_python, version):
    script = """
import gzip, pickle, sys
folder = sys.argv[1]
for group in "matrices", "kernels", "splines", "ridges", "processes", "others":
    print(len(pickle.load(gzip.open(f"{folder}/{group}.pickle.gz"))))
"""
    assert run_python(script, FOLDER / version).split() == ["16", "13", "7", "7", "8", "32"]


def test_an_old_name_imports_no_more_than_it_needs(run_python):
    script = r"""
import pickle, sys
print(pickle.loads(b"chmglib_py._kernels\nMatern\n."), "scipy" in sys.modules)
"""
    assert run_python(script) == "<class 'hmglib_py.Matern'> False"


@pytest.mark.parametrize("version", VERSIONS)
def test_loaded_estimators_fit_again(version):
    for group in "ridges", "processes":
        loaded = saved(version, group)["table"]
        assert list(loaded.feature_names_in_) == pickle_samples.COLUMNS
        with pytest.raises(ValueError, match="same order"):
            loaded.predict(table(TARGETS).iloc[:, ::-1])
        fresh = type(loaded)(**loaded.get_params(deep=False))
        assert_same(loaded.fit(X[:40], -Y[:40]), fresh.fit(X[:40], -Y[:40]))


@pytest.mark.parametrize("version", VERSIONS)
def test_labels_and_doubts_are_kept(version):
    samples = saved(version, "labelled")
    for name in "spline", "neighbors":
        with pytest.raises(ValueError, match="same order"):
            samples[name](table(TARGETS).iloc[:, ::-1])
    for predict in samples["ridge"].predict, samples["process"].predict, samples["spline"]:
        with pytest.warns(hm.ConvergenceWarning, match="rounding causes errors"):
            predict(table(2 * X - 0.5))
    turned = pytest.importorskip("xarray").DataArray(np.eye(2), dims=("vector", "point"))
    with pytest.raises(ValueError, match="transpose"):
        samples["matrix"] @ turned


def outline(data):
    if isinstance(data, dict):
        return {key: outline(value) for key, value in data.items()}
    return [outline(item) for item in data] if isinstance(data, list) else None


@pytest.mark.parametrize("group", GROUPS)
def test_new_pickles_name_only_what_is_public(group):
    for samples in GROUPS[group](), saved("unversioned", group):
        for sample in samples.values():
            answers(sample)  # fills the caches
        # This protocol spells out each name.
        operations = pickletools.genops(pickle.dumps(samples, 3))
        names = {tuple(text.split()) for op, text, _ in operations if op.name == "GLOBAL"}
        ours = {(module, name) for module, name in names if module.startswith("hmglib_py")}
        assert ours
        assert ours <= {("hmglib_py", name) for name in hm.__all__}
        packages = {module.partition(".")[0] for module, _ in names - ours}
        assert packages <= {"builtins", "numpy", "pickle_samples"}


class Shell:
    def __setstate__(self, state):
        self.state = state


class Inspector(pickle.Unpickler):
    """Leaves each state as it is in the pickle."""

    def find_class(self, module, name):
        found = super().find_class(module, name)
        return Shell if hasattr(found, "_export") else found


@pytest.mark.parametrize(
    "group", ["kernels", "matrices", "ridges", "processes", "splines", "labelled"]
)
def test_the_state_has_the_entries_of_its_version(group):
    samples = saved("version1", group)
    samples.pop("kernel that holds its matrix", None)
    with gzip.open(FOLDER / "version1" / f"{group}.pickle.gz") as file:
        shells = Inspector(file).load()
    for name, sample in samples.items():
        assert outline(sample.__getstate__()) == outline(shells[name].state), name


@pytest.mark.parametrize(
    ("group", "name"),
    [
        ("kernels", "Matern"),
        ("matrices", "h square"),
        ("ridges", "dense"),
        ("processes", "unfitted"),
        ("splines", "whole"),
        ("others", "solution"),
    ],
)
def test_a_newer_version_is_refused(group, name):
    sample = saved("version1", group)[name]
    state = sample.__getstate__()
    state[KEY] = {"version": 4, "of another kind": None}

    class Newer:
        def __reduce__(self):
            return object.__new__, (type(sample),), state

    message = f"this {type(sample).__name__} was pickled in version 4 .* upgrade hmglib-py"
    with pytest.raises(hm.FileFormatError, match=message):
        pickle.loads(pickle.dumps(Newer()))


@pytest.mark.parametrize("group", ["kernels", "matrices", "ridges", "processes", "splines"])
def test_copies_and_joblib_files(group, tmp_path):
    joblib = pytest.importorskip("joblib")
    samples = saved("unversioned", group)
    joblib.dump(samples, tmp_path / "file")
    shallow = {name: copy.copy(sample) for name, sample in samples.items()}
    for copies in shallow, copy.deepcopy(samples), joblib.load(tmp_path / "file", mmap_mode="r"):
        assert copies["subclass"].note == "added by a user"
        for name, sample in samples.items():
            assert_same(copies[name], sample)


def test_a_clone_has_the_parameters_and_no_fit():
    clone = pytest.importorskip("sklearn.base").clone
    for group in "ridges", "processes":
        for sample in saved("unversioned", group).values():
            cloned = clone(sample)
            assert type(cloned) is type(sample)
            assert cloned.kernel == sample.kernel
            assert not hasattr(cloned, "n_iter_")


class TakesItsAttributes(hm.GaussianProcess):
    def __getstate__(self):
        return {name: value for name, value in vars(self).items() if name != "lock"}

    def __setstate__(self, state):
        vars(self).update(state, lock=threading.Lock())


class EditsTheState(hm.GaussianProcess):
    def __getstate__(self):
        state = super().__getstate__()
        del state["lock"]
        return state

    def __setstate__(self, state):
        vars(self).update(state, lock=threading.Lock())


@pytest.mark.parametrize("kind", [TakesItsAttributes, EditsTheState])
def test_a_subclass_with_a_state_of_its_own(kind):
    process = kind().fit(X, Y)
    process.lock = threading.Lock()
    loaded = pickle.loads(pickle.dumps(process))
    assert_same(loaded, process)
    assert not loaded.lock.locked()


def test_an_old_pickle_of_such_a_subclass(monkeypatch):
    monkeypatch.setattr(pickle_samples, "OwnProcess", TakesItsAttributes)
    samples = saved("unversioned", "processes")
    assert not samples["subclass"].lock.locked()
    assert_as_saved(samples, "unversioned", "processes")


@dataclass(eq=False, slots=True)
class Slotted(hm.Matern):
    remark: str = ""


def test_a_subclass_with_slots():
    loaded = pickle.loads(pickle.dumps(Slotted(2.5, remark="kept")))
    assert (loaded.nu, loaded.remark) == (2.5, "kept")
