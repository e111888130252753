"""Named columns and dimensions must agree between arrays that are used together."""

import pickle

import hmglib_py as hm
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

pd = pytest.importorskip("pandas")
pl = pytest.importorskip("polars")
xr = pytest.importorskip("xarray")

KERNEL = hm.Matern(1.5, [0.3, 0.6])
X, Y = np.random.default_rng(0).random((2, 40, 2))
V = np.sin(3 * X[:, 0])
NAMES = ["east", "north"]


def labelled(a, names=NAMES):
    return xr.DataArray(a, dims=("point", "axis"), coords={"axis": names})


TABLES = {
    "pandas": lambda a, names=NAMES: pd.DataFrame(a, columns=names),
    "polars": lambda a, names=NAMES: pl.DataFrame(a, names, orient="row"),
    "xarray": labelled,
    "rows": lambda a, names=NAMES: [pd.Series(row, names) for row in a],
}
PAIRS = {
    "HMatrix": lambda x, y: hm.HMatrix(KERNEL, x, y) @ V,
    "direct": lambda x, y: hm.direct(KERNEL, x, V, y),
    "RBFInterpolator": lambda x, y: pickle.loads(pickle.dumps(hm.RBFInterpolator(x, V)))(y),
    "KernelRidge": lambda x, y: hm.KernelRidge(KERNEL).fit(x, V).predict(y),
    "GaussianProcess": lambda x, y: hm.GaussianProcess(KERNEL).fit(x, V).predict(y),
}
every_pair = pytest.mark.parametrize("call", PAIRS.values(), ids=PAIRS)


@every_pair
@pytest.mark.filterwarnings("ignore:X .* feature names")
@pytest.mark.parametrize("first", TABLES.values(), ids=TABLES)
@pytest.mark.parametrize("second", TABLES.values(), ids=TABLES)
def test_columns_in_another_order_are_refused(call, first, second):
    assert_array_equal(call(first(X), second(Y)), call(X, Y))
    assert_array_equal(call(first(X), Y), call(X, Y))
    for names in (["north", "east"], ["North", "easting"]):
        with pytest.raises(ValueError, match=rf"has the columns \['{names[0]}', .*'east', 'north'"):
            call(first(X), second(Y[:, ::-1], names))


@pytest.mark.parametrize("name", ["HMatrix", "direct", "RBFInterpolator"])
def test_unrelated_names_go_by_position(name):
    call, table = PAIRS[name], TABLES["pandas"]
    assert_array_equal(call(table(X), table(Y, ["u", "v"])), call(X, Y))


@every_pair
def test_numbered_columns_go_by_position(call):
    assert_array_equal(call(pd.DataFrame(X), pd.DataFrame(Y[:, ::-1])[[1, 0]]), call(X, Y))


@every_pair
def test_transposed_points_are_refused(call):
    with pytest.raises(ValueError, match=r"has the dimensions \('axis', 'point'\).*transpose"):
        call(labelled(X), labelled(Y[:2]).T)
    stacked = xr.Dataset({"east": ("point", X[:, 0]), "north": ("point", X[:, 1])}).to_dataarray()
    for x in (stacked, labelled(X).T):
        with pytest.raises(ValueError, match=r"makes \['east', 'north'\] its points; transpose"):
            call(x, x)
    assert_array_equal(call(stacked.T, labelled(Y)), call(X, Y))


def test_points_may_have_names():
    stations = xr.DataArray(X[:2], dims=("station", "axis"), coords={"station": ["a", "b"]})
    assert_array_equal(hm.direct(KERNEL, stations, V[:2]), hm.direct(KERNEL, X[:2], V[:2]))


def test_transposed_values_are_refused_even_if_they_are_square():
    x, values = labelled(X), xr.DataArray(np.outer(V, Y[:, 0]), dims=("point", "time"))
    matrix = hm.HMatrix(KERNEL, x, tol=1e-12)
    for call in [
        matrix.matvec,
        lambda v: matrix.__rmatmul__(v.T),
        lambda v: hm.direct(KERNEL, x, v),
        lambda v: hm.solve(matrix, v, shift=1).x,
        lambda v: hm.RBFInterpolator(x, v)(Y),
        lambda v: hm.KernelRidge().fit(x, v).predict(Y),
    ]:
        assert_array_equal(call(values), call(values.values))
        with pytest.raises(ValueError, match=r"\('time', 'point'\), but 'point' is axis 0"):
            call(values.T)


def test_labelled_parameters_follow_the_columns():
    table, scales = TABLES["pandas"](X), pd.Series([0.3, 0.6], NAMES)
    for call in [
        lambda s: hm.direct(hm.Gaussian(s), table, V),
        lambda s: hm.GaussianProcess(hm.Gaussian(s)).fit(table, V).alpha_,
        lambda s: hm.KernelRidge(alpha=s).fit(Y, table).dual_coef_,
    ]:
        assert_array_equal(call(scales), call([0.3, 0.6]))
        for swapped in (scales[::-1], scales[::-1].to_xarray()):
            with pytest.raises(ValueError, match=r"^(length_scale|alpha) has the columns \['north"):
                call(swapped)


def test_the_score_needs_the_targets_in_order():
    metrics = pytest.importorskip("sklearn.metrics")
    table = TABLES["pandas"](Y)
    model = hm.KernelRidge().fit(X, table)
    want = metrics.r2_score(Y, model.predict(X), sample_weight=V)
    assert_allclose(model.score(X, table, V), want)
    with pytest.raises(ValueError, match="y has the columns"):
        model.score(X, table[NAMES[::-1]])


@pytest.mark.parametrize("estimator", [hm.KernelRidge, hm.GaussianProcess])
def test_feature_names_follow_scikit_learn(estimator):
    checks = pytest.importorskip("sklearn.utils.estimator_checks")
    checks.check_dataframe_column_names_consistency(estimator.__name__, estimator())
    assert not hasattr(estimator().fit(TABLES["pandas"](X), V).fit(X, V), "feature_names_in_")


def test_estimators_answer_the_same_without_scikit_learn(run_python):
    script = """
import sys, warnings
if sys.argv[1] == "without":
    sys.modules["sklearn"] = None
import hmglib_py as hm, numpy as np, pandas as pd
warnings.simplefilter("error")
table = pd.DataFrame({"east": [0.0, 1.0], "north": [2.0, 4.0]})
others = table[["north", "east"]], table.add_prefix("to "), table.values, table.where(table > 0)
for estimator in hm.KernelRidge(), hm.GaussianProcess():
    for x in table, *others:
        try:
            print(estimator.fit(table, [1, 2]).predict(x), estimator.feature_names_in_)
        except (ValueError, UserWarning) as error:
            print(repr(error))
"""
    output = run_python(script, "without")
    assert output == run_python(script, "with")
    causes = ["['east' 'north']", "same order", "unseen", "valid feature names", "NaN"]
    for line, cause in zip(output.splitlines(), 2 * causes, strict=True):
        assert cause in line


def test_a_table_times_the_matrix_is_right_or_refused():
    K, want = hm.HMatrix(KERNEL, X, Y, tol=1e-12), X.T @ KERNEL(X, Y)
    assert_allclose(pl.DataFrame(X.T, orient="row") @ K, want)
    for table in pd.Series(V), pd.DataFrame(X.T):
        with pytest.raises(TypeError, match=r"write v.to_numpy\(\) @ K"):
            table @ K
    for array in pl.Series(V), xr.DataArray(V):
        with pytest.raises(TypeError):
            array @ K
    assert np.array([K, K])[1] is K
