"""The HTML of a self-contained report, which needs no network. Pictures are embedded as images,
and all text is escaped, so no name from a model can act as markup."""

import base64
import math
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from html import escape
from typing import Any

from sparsezv.runtime.display import Table, cell, printable

DIGITS = 4  # few rates are known to more
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff; margin: 0 auto;
       max-width: 58rem; padding: 1.5rem }
h1 { font-size: 1.7rem; margin: .5rem 0 0; overflow-wrap: anywhere }
h2 { font-size: 1.25rem; margin: 2.2rem 0 .6rem; border-bottom: 2px solid #1f5fa8 }
h3 { font-size: 1rem; margin: 1.3rem 0 .3rem; overflow-wrap: anywhere }
nav a { color: #1f5fa8; margin-right: 1rem; text-decoration: none; white-space: nowrap }
section { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin: .4rem 0;
        width: 100% }
th { color: #566173; font-weight: 600; font-size: .9em; border-bottom: 1px solid #b8c1cd }
th, td { padding: .25rem 1rem .25rem 0; text-align: left; vertical-align: baseline }
td { border-bottom: 1px solid #e4e8ee; overflow-wrap: break-word }
.number, .fine td:not(:first-child, :last-child) { white-space: nowrap }
.answers td:nth-child(2) { font-weight: 700; font-size: 1.08em }
.answers td:nth-child(3), p { color: #566173 }
.fine { font-size: .82em }
sup { line-height: 0 }
p, ul { margin: .3rem 0 }
img { max-width: 100%; margin: .4rem 0 }
.plots { display: flex; flex-wrap: wrap; gap: 0 2% }
.plots img { width: 49%; min-width: 18rem }
.abreast { display: flex; gap: 0 1.6rem; align-items: start }
.abreast th { vertical-align: bottom; height: 3.2em }
.abreast th, .abreast td { padding: .08rem .5rem .08rem 0 }
.diagrams { display: flex; flex-wrap: wrap; gap: .5rem; align-items: start; margin: .4rem 0 }
figure { margin: 0; padding: .2rem .5rem; border: 1px solid #e4e8ee; max-width: 100%;
         box-sizing: border-box }
figure img { display: block; margin: .2rem 0 }
figure p { font-size: .82em; width: 0; min-width: 100%; overflow-wrap: anywhere }
.bar { display: block; height: .7em; background: #1f5fa8; print-color-adjust: exact }
.causes td:last-child { width: 35% }
pre { background: #f3f5f8; padding: .7rem; margin: .4rem 0; font-size: .85em; white-space: pre-wrap;
      overflow-wrap: anywhere }
@page { margin: 16mm }
@media print {
  body { font-size: 10pt; max-width: none; padding: 0 }
  nav { display: none }
  section { overflow: visible }
  h2, h3 { break-after: avoid }
  table:not(.fine), tr, img, li, figure, .plots { break-inside: avoid }
  th, td { padding-block: .15rem }
  img { max-height: 230mm }
  .tree { zoom: .84 }
  .plots img { min-width: 0 }
  pre { border: 1px solid #d5dbe3; font-size: 7.5pt }
}
"""


class Markup(str):
    """Text that is HTML already."""


def text(value: object) -> Markup:
    if isinstance(value, float) and not math.isnan(value):
        return number(value)
    return value if isinstance(value, Markup) else Markup(escape(cell(value)))


def number(value: float | Decimal, unit: str = "", count: int = DIGITS) -> Markup:
    """To `count` digits, at any magnitude."""
    if (exact := Decimal(value)).is_infinite() or not exact:
        return Markup("0" if not exact else "&minus;" * (exact < 0) + "&infin;")
    digits, power = format(exact, f".{count - 1}e").split("e")
    shown = f"{digits} &times; 10<sup>{int(power)}</sup>"
    if -4 < int(power) < 6:
        shown = f"{Decimal(f'{digits}e{power}'):,f}"
    shown = shown.replace("-", "&minus;") + (unit and " " + text(unit))
    return Markup(f'<span class="number">{shown}</span>')


def unbroken(words: str) -> Markup:
    return Markup(f'<span class="number">{text(words)}</span>')


def tagged(tag: str, content: object) -> str:
    return f"<{tag}>{text(content)}</{tag}>"


def note(words: str) -> str:
    return tagged("p", words)


def listing(words: str) -> str:
    lines = (escape(printable(line.expandtabs(4))) for line in words.strip("\r\n").splitlines())
    return tagged("pre", Markup("\n".join(lines)))


def bullets(items: Iterable[str]) -> str:
    return f"<ul>{''.join(tagged('li', x) for x in items)}</ul>"


def table(shown: Table, kind: str = "", most: int = 10**9) -> str:
    def row(tag: str, values: Sequence[object]) -> str:
        return f"<tr>{''.join(tagged(tag, x) for x in values)}</tr>"

    head = f"<thead>{row('th', shown.header)}</thead>" * (any(shown.header) and bool(shown.rows))
    body = "".join(row("td", x) for x in shown.rows[:most])
    notes = [f"and {len(shown.rows) - most:,} more"] * (len(shown.rows) > most) + [*shown.notes]
    return f'<table class="{kind}">{head}{body}</table>' + "".join(map(note, notes))


def abreast(shown: Table, columns: int) -> str:
    """Cut into tables that stand side by side."""
    each = math.ceil(len(shown.rows) / columns)
    parts = (shown.rows[i : i + each] for i in range(0, len(shown.rows), each))
    tables = (table(Table(shown.header, x), "fine") for x in parts)
    return f'<div class="abreast">{"".join(tables)}</div>'


def bar(share: float) -> Markup:
    return Markup(f'<span class="bar" style="width: {100 * share:.1f}%"></span>')


def image(svg: bytes, title: str, kind: str) -> str:
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"
    return f'<img alt="{text(title)}" src="{source}" class="{kind}">'


def whole(title: str, lead: str, sections: Mapping[str, Any]) -> bytes:
    """Empty sections are left out."""
    names = [name for name, content in sections.items() if content]
    links = " ".join(f'<a href="#s{i}">{text(name)}</a>' for i, name in enumerate(names))
    body = "".join(
        f'<section id="s{i}">{tagged("h2", name)}{sections[name]}</section>\n'
        for i, name in enumerate(names)
    )
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"{tagged('title', title)}<style>{_STYLE}</style></head>\n"
        f"<body>{tagged('h1', title)}{note(lead) * bool(lead)}<nav>{links}</nav>\n"
        f"{body}</body></html>\n"
    ).encode()
