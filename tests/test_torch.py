"""hmglib_py.torch.matvec, by torch's own checker and against its autograd on a dense matrix."""

import hmglib_py as hm
import numpy as np
import pytest
from reference import dense_gradient, relative_error

torch = pytest.importorskip("torch")
matvec = hm.torch.matvec


def leaves(*shapes, seed=0):
    rng = np.random.default_rng(seed)
    return [torch.tensor(0.3 + rng.random(shape), requires_grad=True) for shape in shapes]


@pytest.mark.parametrize(
    ("kernel", "shapes"),
    [
        (hm.Gaussian(), [(7, 3), (5,), (5, 3), (3,), ()]),
        (hm.Matern(0.8), [(7,), (5, 2), (5,), (), (1,)]),
        (hm.Matern(0.5, [1, 1], rotation=0.6), [(7, 2), (5,), (5, 2), (2,), ()]),
        (hm.ThinPlateSpline(), [(7, 2), (5,), (5, 2), (1,), ()]),
        (hm.InverseDistance(), [(7, 5), (5,), (5, 5), (), ()]),
    ],
    ids=repr,
)
def test_gradcheck(kernel, shapes):
    def product(x, v, y, scale, variance):
        return matvec(kernel, x, v, y, length_scale=scale, variance=variance, tol=1e-12)

    x, v, y, scale, variance = leaves(*shapes)
    assert torch.autograd.gradcheck(product, (x, v, y, scale, variance))
    assert torch.autograd.gradcheck(product, (y, v, None, scale, variance))


def test_each_argument_may_be_the_only_one_wanted():
    arguments = leaves((7, 2), (5,), (5, 2), (2,), ())

    def total(x, v, y, scale, variance):
        return matvec(hm.Matern(), x, v, y, length_scale=scale, variance=variance).square().sum()

    for k, want in enumerate(torch.autograd.grad(total(*arguments), arguments)):
        alone = [a if j == k else a.detach() for j, a in enumerate(arguments)]
        torch.testing.assert_close(torch.autograd.grad(total(*alone), alone[k])[0], want)


@pytest.mark.parametrize("square", [True, False])
def test_the_fast_path_against_dense_autograd(square):
    """Far from the origin and over many length scales, which a length scale's derivative minds."""
    x, v, y, scale, variance = arguments = leaves((3000, 2), (3000,), (3000, 2), (2,), ())
    g = torch.tensor(np.random.default_rng(1).normal(size=3000))
    rows = 100 * x + 1e4
    cols = rows if square else 100 * y + 1e4
    arguments = [a for a in arguments if not (square and a is y)]
    squares = sum(((rows[:, None, a] - cols[:, a]) / (4 * scale[a])) ** 2 for a in range(2))
    want = variance * (1 + squares / 2) ** -1 @ v
    got = matvec(hm.RationalQuadratic(), rows, v, cols, length_scale=4 * scale, variance=variance)
    assert relative_error(got.detach(), want.detach().numpy()) <= 1e-6
    pairs = (torch.autograd.grad(z, arguments, g, retain_graph=True) for z in (got, want))
    errors = [relative_error(a, b.numpy()) for a, b in zip(*pairs, strict=True)]
    assert 1e-13 < max(errors) <= 3e-6


def test_an_outlier_does_not_spoil_a_length_scale():
    x, v, scale = leaves((30, 2), (30,), ())
    far = torch.cat([x, torch.full((1, 2), 1e15)]), torch.cat([v, v[:1]])
    got, want = (
        torch.autograd.grad(matvec(hm.Gaussian(), *given, length_scale=scale).sum(), scale)
        for given in (far, (x, v))
    )
    torch.testing.assert_close(got, want)


def test_transforms():
    batch, v, scale = leaves((2, 6, 2), (6,), ())

    def ours(x, v, scale):
        return matvec(hm.Gaussian(), x, v, length_scale=scale, tol=1e-12)

    def theirs(x, v, scale):
        return ((x[:, None] - x) / scale).square().sum(2).div(-2).exp() @ v

    def derivatives(f):
        each, batched = (0, 1, 2), torch.func.vmap(f, (0, None, None))
        of_each = torch.func.vmap(torch.func.jacrev(f, each), (0, None, None))
        of_all = torch.func.grad(lambda *a: batched(*a).square().sum(), each)
        return of_each(batch, v, scale), of_all(batch, v, scale)

    torch.testing.assert_close(derivatives(ours), derivatives(theirs))


@pytest.mark.filterwarnings("ignore:The .grad attribute")  # torch's own, at any break in a graph
def test_compile():
    def step(x, v):
        return torch.autograd.grad(matvec(hm.Gaussian(), 2 * x, v).square().sum(), (x, v))

    given = leaves((6, 2), (6,))
    torch.testing.assert_close(torch.compile(step, backend="eager")(*given), step(*given))


def test_a_tensor_in_the_kernel_does_not_lose_its_gradient_silently():
    x, v, scale = leaves((5, 2), (5,), ())
    for kernel in hm.Gaussian(scale), hm.Gaussian() + hm.Matern(1.5, 1.0, scale):
        with pytest.raises(ValueError, match="requires a gradient, but would get none"):
            matvec(kernel, x, v)
    assert matvec(hm.Gaussian(scale), x, v, length_scale=scale).requires_grad
    for combine in (lambda k: scale * k), (lambda k: k / scale), (lambda k: k + scale):
        with pytest.warns(UserWarning, match="gets no gradient"):
            combine(hm.Gaussian())


def test_labels_must_agree():
    pandas = pytest.importorskip("pandas")
    x = pandas.DataFrame(np.eye(2), columns=["east", "north"])
    for given in {"y": x[["north", "east"]]}, {"length_scale": x.sum()[::-1]}:
        with pytest.raises(ValueError, match="same order"):
            matvec(hm.Gaussian(), x, torch.ones(2), **given)


def test_composed_and_custom_kernels():
    x, v = leaves((9, 2), (9,))
    kernel = hm.Periodic() * hm.Gaussian() + hm.Linear()
    assert torch.autograd.gradcheck(lambda x, v: matvec(kernel, x, v, tol=1e-12), (x, v))
    custom = hm.CustomKernel(lambda X, Y: X @ (1 + Y.T))
    assert torch.autograd.gradcheck(lambda v: matvec(custom, x.detach(), v, tol=1e-12), v)
    with pytest.raises(ValueError, match="needs a built-in kernel"):
        matvec(custom, x, v).sum().backward()


def test_float32_and_plain_arguments():
    x = leaves((40, 2))[0].detach().float().requires_grad_()
    kernel = hm.Gaussian(9.0, 9.0)
    z = matvec(kernel, x, torch.ones(40), length_scale=0.3, variance=2)
    z.sum().backward()
    assert z.dtype == x.grad.dtype == torch.float32
    want = 2 * dense_gradient(hm.Gaussian(0.3, 2.0), x.detach().numpy()).sum(2)
    assert relative_error(x.grad, want) <= 1e-6
    assert kernel == hm.Gaussian(9.0, 9.0)
    assert matvec(kernel, x, torch.ones(40), tol=1e-9).dtype == torch.float64
    assert matvec(kernel, [0, 1], np.ones(2)).dtype == torch.float64
    assert isinstance(hm.HMatrix(kernel, x).gradient(x), torch.Tensor)


def test_what_it_cannot_differentiate_is_an_error():
    x, v = leaves((5, 2), (5,))
    (first,) = torch.autograd.grad(matvec(hm.Gaussian(), x, v).sum(), x, create_graph=True)
    with pytest.raises(NotImplementedError, match="no second derivatives"):
        (first.square().sum() + x.sum()).backward()
    moving = 1 * x
    z = matvec(hm.Gaussian(), moving, v)
    moving += 1
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        z.sum().backward()


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"v": torch.ones(4)}, ValueError, r"v has shape \(4,\)"),
        ({"v": torch.ones(5) * 1j}, TypeError, "v is complex"),
        ({"x": torch.ones(1, 5, 2)}, ValueError, "x must have one or two axes"),
        ({"y": torch.ones(5, 2, device="meta")}, ValueError, "on one device"),
        ({"length_scale": torch.tensor(-1.0)}, ValueError, "length_scale"),
        ({"length_scale": torch.ones(3)}, ValueError, "length_scale"),
        ({"variance": torch.ones(2)}, ValueError, "variance must be a number"),
        ({"kernel": hm.Gaussian() + 1, "variance": 2}, ValueError, "no one variance"),
        ({"kernel": hm.Periodic(), "length_scale": 2}, ValueError, "no one length scale"),
        ({"kernel": "rbf"}, TypeError, "kernel must be"),
        ({"kernel": hm.Helmholtz(1)}, TypeError, "kernel is complex; matvec"),
        ({"kernel": hm.CustomKernel(lambda X, Y: 1j * X @ Y.T)}, TypeError, "kernel is complex"),
        ({"v": np.ma.masked_equal(np.arange(5), 2)}, ValueError, "v has a masked value"),
        ({"v": None}, ValueError, "v must hold numbers"),
        ({"tol": 0}, ValueError, "tol"),
    ],
)
def test_bad_input(changes, error, message):
    arguments = {"kernel": hm.Gaussian(), "x": torch.ones(5, 2), "v": torch.ones(5)}
    with pytest.raises(error, match=message):
        matvec(**arguments | changes)
