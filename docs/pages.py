"""Runs the Python blocks of a page. As a script, it draws the pictures of the pages it is given:

    python docs/pages.py docs/tutorials/*.md docs/theory/methods.md

A block's figure is saved as the first picture that follows it on the page.
"""

import contextlib
import io
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
from PIL import Image

EXAMPLES = Path(__file__).parents[1] / "examples"


class Block(NamedTuple):
    source: str  # after as many empty lines as make a traceback point into the page
    output: str | None  # what the page says that it prints
    picture: Path | None


def blocks(page: Path) -> Iterator[Block]:
    text = page.read_text(encoding="utf-8")
    pattern = r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?"
    for match in re.finditer(pattern, text, re.DOTALL | re.MULTILINE):
        picture = re.search(r"!\[.*?\]\((.*?)\)", text[match.end() :])
        source = "\n" * text.count("\n", 0, match.start(1)) + match[1]
        yield Block(source, match[2], picture and page.parent / picture[1])


def run(page: Path, block: Block, names: dict[str, object]) -> str:
    """Returns what the block prints."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(compile(block.source, str(page), "exec"), names)
    return printed.getvalue()


def save(path: Path) -> None:
    """The open figure. With 128 colours, a PNG file takes about a third of the bytes."""
    plt.savefig(path, dpi=100)
    plt.close()
    if path.suffix == ".png":
        Image.open(path).convert("RGB").quantize(128, dither=Image.Dither.NONE).save(path)


if __name__ == "__main__":
    sys.path.append(str(EXAMPLES))
    plt.switch_backend("agg")
    for page in map(Path, sys.argv[1:]):
        names: dict[str, object] = {}
        for block in blocks(page):
            print(run(page, block, names), end="")
            if plt.get_fignums():
                save(block.picture)
