"""The exceptions and warnings that are the library's own."""

from ._public import public


@public
class ToleranceError(ValueError):
    """The tolerance cannot be kept. It is a ValueError.

    Examples
    --------
    >>> hm.HMatrix(hm.Gaussian(), [0, 1], tol=1e-15)
    Traceback (most recent call last):
    hmglib_py.ToleranceError: tol is below 1e-14, which float64 arithmetic cannot reach
    """


@public
class FileFormatError(ValueError):
    """A file is not a saved matrix or is damaged, or a file or pickle is of a newer version.

    It is a ValueError.

    Examples
    --------
    >>> np.save("vector.npy", np.ones(3))
    >>> hm.load("vector.npy")
    Traceback (most recent call last):
    hmglib_py.FileFormatError: ...
    """


@public
class CompressionWarning(UserWarning):
    """The matrix keeps its tolerance, but costs about as much as a dense one.

    It comes where points have more than three axes, both sides have at least 1,000, and the blocks
    hold over 80% as many numbers as the dense matrix. A complex matrix gets it in any dimension,
    from 10,000 points up, and Helmholtz's kernel already before the setup.

    Examples
    --------
    >>> import warnings
    >>> warnings.simplefilter("error", hm.CompressionWarning)
    >>> hm.HMatrix(hm.Matern(), np.random.default_rng(0).random((1000, 8)))
    Traceback (most recent call last):
    hmglib_py.CompressionWarning: little compresses in 8 dimensions, ...
    """


@public
class ConvergenceWarning(UserWarning):
    """An answer is less accurate than was asked. The message names the cause and the cure.

    Examples
    --------
    >>> import warnings
    >>> warnings.simplefilter("error", hm.ConvergenceWarning)
    >>> hm.solve(hm.HMatrix(hm.Gaussian(), [0, 0]), [1, 2])
    Traceback (most recent call last):
    hmglib_py.ConvergenceWarning: ...repeated...
    """
