"""The exceptions and warnings that are the library's own."""


class ToleranceError(ValueError):
    """The tolerance cannot be kept."""


class CompressionWarning(UserWarning):
    """The matrix keeps its tolerance, but costs about as much as a dense one."""
