"""Progress bars for long work."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

_DELAY_SECONDS = 0.5


@contextmanager
def progress_bar(wanted: bool) -> Iterator[Callable[[str, float], None] | None]:
    """Yields report(phase, share done), or None if no bar is wanted. Quick work shows none."""
    if not wanted:
        yield None
        return
    from tqdm.auto import tqdm

    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}"
    with tqdm(total=1.0, delay=_DELAY_SECONDS, leave=False, miniters=0, bar_format=layout) as bar:

        def report(phase: str, done: float) -> None:
            bar.set_description_str(phase, refresh=False)
            bar.n = done
            bar.update(0)

        yield report
