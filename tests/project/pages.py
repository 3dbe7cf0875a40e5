"""The pages of the manual and their examples. `.ci/check-manual` reads them too."""

import re
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]

_BLOCK = re.compile(
    r"(?:Save this as `(?P<file>[^`]+)`:\n\n|<!-- not run: (?P<excuse>[^\n]+) -->\n)?"
    r"```(?P<language>\w*)\n(?P<text>.*?)```",
    re.DOTALL,
)


class Block(NamedTuple):
    """A fenced block. The line before it may give it a `file`, or an `excuse` for not running."""

    language: str
    text: str
    file: str | None
    excuse: str | None


def blocks(page: Path) -> list[Block]:
    return [Block(**found.groupdict()) for found in _BLOCK.finditer(page.read_text("utf-8"))]


def save_files(page: Path, folder: Path) -> None:
    for block in blocks(page):
        if block.file:
            (folder / block.file).write_text(block.text, "utf-8")


def python_of(page: Path) -> str:
    """The page's Python examples, which may use each other's names and the files to be saved."""
    return "\n".join(b.text for b in blocks(page) if b.language == "python" and not b.excuse)
