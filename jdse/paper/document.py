"""A document as a list of blocks, and its two forms: Markdown, and self-contained HTML."""

from base64 import b64encode
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from typing import NamedTuple

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; max-width: 78em; margin: 2em auto;
       padding: 0 1em; background: white }
p { max-width: 55em }
img { max-width: 100% }
table { border-collapse: collapse; margin: 1em 0; font-variant-numeric: tabular-nums }
th, td { border-bottom: 1px solid #ddd; padding: .3em .7em; text-align: left; vertical-align: top }
th { border-bottom-color: #222 }
"""


class Heading(NamedTuple):
    text: str
    level: int = 2


class Strong(NamedTuple):
    text: str


class TableBlock(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[str | Strong]]


class Picture(NamedTuple):
    """`file` is a PNG, named from the document's folder."""

    file: str
    description: str


Block = Heading | TableBlock | Picture | str


def as_markdown(blocks: Iterable[Block]) -> str:
    return "\n\n".join(map(_markdown, blocks)) + "\n"


def as_html(title: str, blocks: Iterable[Block], folder: Path) -> str:
    head = (
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width">\n'
        f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>"
    )
    return "\n".join([head, *(_html(block, folder) for block in blocks), "</html>\n"])


def _markdown(block: Block | Strong) -> str:
    match block:
        case Heading(text, level):
            return f"{'#' * level} {_markdown(text)}"
        case Strong(text):
            return f"**{_markdown(text)}**"
        case Picture(file, description):
            return f"![{description}]({file})"
        case TableBlock(header, rows):
            lines = [header, ["---"] * len(header), *rows]
            return "\n".join(f"| {' | '.join(map(_markdown, line))} |" for line in lines)
    return block.replace("|", r"\|")


def _html(block: Block, folder: Path) -> str:
    match block:
        case Heading(text, level):
            return f"<h{level}>{escape(text)}</h{level}>"
        case Picture(file, description):
            content = b64encode((folder / file).read_bytes()).decode()
            return f'<img alt="{escape(description)}" src="data:image/png;base64,{content}">'
        case TableBlock(header, rows):
            lines = [_html_row(header, "th"), *(_html_row(row, "td") for row in rows)]
            return "\n".join(["<table>", *lines, "</table>"])
    return f"<p>{escape(block)}</p>"


def _html_row(cells: Sequence[str | Strong], tag: str) -> str:
    texts = (f"<b>{escape(c.text)}</b>" if isinstance(c, Strong) else escape(c) for c in cells)
    return f"<tr>{''.join(f'<{tag}>{text}</{tag}>' for text in texts)}</tr>"
