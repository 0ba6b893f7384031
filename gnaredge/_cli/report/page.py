"""The pieces of a page that loads nothing. Each takes plain text, and returns HTML."""

import base64
import html
import io
import re
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from numpy.typing import ArrayLike

from gnaredge._cli.output import format_amount, with_flags
from gnaredge._cli.parser import as_flags
from gnaredge._data.spacing import days_in, months_in, period_text
from gnaredge._data.timeline import Timeline
from gnaredge._tools.advice import Keyword, Message, message_of
from gnaredge._version import __version__
from gnaredge.errors import GNAREdgeError
from gnaredge.tables import Summary

_WIDE, _NARROW = 8.6, 4.2  # Inches, for a desk and for a phone.
_DPI = 160
_DATE = re.compile(r"\d{4}-\d\d-\d\d")  # A line must not break inside one.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 54rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; }
h1 { font-size: 1.6rem; line-height: 1.25; margin-bottom: .4rem; }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #ccc; }
nav { display: flex; flex-wrap: wrap; gap: .2rem 1.2rem; }
a, summary { color: #0072b2; }
code { display: inline-block; font-size: .92em; background: #f4f5f6; }
summary { cursor: pointer; }
details, figure { margin: 1rem 0; }
.lead { background: #eef5fa; border-left: 4px solid #0072b2; padding: .6rem .9rem; }
.scroll { overflow-x: auto; margin: .3rem 0 1.2rem; }
h3 { font-size: 1rem; margin: 1.4rem 0 0; }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums;
        border-top: 2px solid #222; border-bottom: 2px solid #222; font-size: .93rem; }
table + table { margin-top: 1.2rem; }
caption { font-weight: 600; text-align: left; }
th, td { padding: .2rem .6rem; text-align: right; }
td, time { white-space: nowrap; }
th:first-child { text-align: left; }
thead th { border-bottom: 1px solid #222; vertical-align: bottom; }
tbody th { font-weight: 400; }
tbody tr:nth-child(even) { background: #f4f5f6; }
img { display: block; width: 100%; }
figcaption, footer, .small { color: #555; font-size: .88rem; }
footer { margin-top: 2.5rem; }
@media (max-width: 600px) {
  body { font-size: 15px; margin: 1rem auto; padding: 0 .7rem; }
  h1 { font-size: 1.3rem; }
  table { font-size: .72rem; }
  th, td { padding: .2rem .25rem; }
  .wide { display: none; }
}
"""


def document(title: str, subtitle: str, sections: Mapping[str, Sequence[str]]) -> str:
    """Return the whole page."""
    title = html.escape(title)
    lines = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title><style>{_STYLE}</style></head><body><h1>{title}</h1>",
        paragraph(subtitle),
        "<nav>",
        *(f'<a href="#part{i}">{heading}</a>' for i, heading in enumerate(sections, 1)),
        "</nav>",
    ]
    for i, (heading, parts) in enumerate(sections.items(), 1):
        lines += [f'<h2 id="part{i}">{heading}</h2>', *parts]
    return "\n".join([*lines, f"<footer>Made by gnaredge {__version__}.</footer></body></html>"])


def paragraph(message: str, style: str = "") -> str:
    return f"<p{f' class={style}' * bool(style)}>{_text(message)}</p>"


def bullets(messages: Iterable[str]) -> str:
    return f"<ul>{''.join(f'<li>{_text(message)}</li>' for message in messages)}</ul>"


def folded(title: str, *parts: str) -> str:
    """Return parts that stay closed until the reader asks."""
    return f"<details><summary>{_text(title)}</summary>{''.join(parts)}</details>"


def table(
    title: str, headers: Sequence[str], rows: Iterable[Sequence[str]], wide: Sequence[int] = ()
) -> str:
    """Return a table whose first cells label the rows. A phone leaves out the `wide` columns."""

    def line(cells: Sequence[str], tag: str) -> str:
        tags = ["th", *[tag] * (len(cells) - 1)]
        return "".join(
            f"<{tag}{' class=wide' * (i in wide)}>{_text(cell)}</{tag}>"
            for i, (tag, cell) in enumerate(zip(tags, cells, strict=True))
        )

    body = "\n".join(f"<tr>{line(row, 'td')}</tr>" for row in rows)
    return (
        f"<h3>{_text(title)}</h3><div class=scroll><table><thead><tr>{line(headers, 'th')}</tr>"
        f"</thead><tbody>{body}</tbody></table></div>"
    )


def summary(make: Callable[[], Summary]) -> str:
    """Return a summary with its advice as flags, or the reason why the data do not allow it."""
    try:
        return f"<div class='scroll small'>{with_flags(make()).as_html()}</div>"
    except GNAREdgeError as error:
        return paragraph(message_of(error))


def figure(draw: Callable[[Figure], object], caption: str, heights: tuple[float, float]) -> str:
    """Embed a figure, drawn once for a desk and once for a phone at these `heights`."""
    sources = []
    for size in zip((_WIDE, _NARROW), heights, strict=True):
        canvas, image = Figure(figsize=size, layout="constrained"), io.BytesIO()
        try:
            draw(canvas)
        except GNAREdgeError as error:
            return paragraph(f"Not drawn: {caption} " + message_of(error))
        # Laid out here, the figure is drawn once. Left to savefig, it would be drawn twice.
        canvas.set_dpi(_DPI)
        ConstrainedLayoutEngine().execute(canvas)
        canvas.set_layout_engine(None)
        canvas.savefig(image, format="png", dpi=_DPI, metadata={"Software": None})
        sources.append(f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}")
    return (
        f'<figure><picture><source media="(max-width: 600px)" srcset="{sources[1]}">'
        f'<img alt="{html.escape(caption)}" src="{sources[0]}"></picture>'
        f"<figcaption>{_text(caption)}</figcaption></figure>"
    )


def is_narrow(canvas: Figure) -> bool:
    return canvas.get_figwidth() < _WIDE


def amounts(values: ArrayLike) -> Callable[[float], str]:
    """Return a format with just the decimals that give typical `values` three digits."""
    sizes = np.abs(np.ravel(values))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    digits = int(np.floor(np.log10(np.median(sizes)))) if len(sizes) else 2
    if not -6 < digits < 15:
        return format_amount
    return lambda value: "" if np.isnan(value) else f"{value:z,.{max(2 - digits, 0)}f}"


def period(timeline: Timeline, label: object) -> str:
    """Name a calendar month, quarter or year as such, and not by one of its days."""
    if not isinstance(label, pd.Timestamp):
        return period_text(label)
    if (days_in(timeline.spacing) or 1) < 1:
        return str(label)  # Without its time, midnight would read as the whole day.
    months = months_in(timeline.spacing)
    if months not in (1, 3, 12):
        return period_text(label)
    first = pd.Timestamp(timeline.spans(pd.Index([label]))[0][0])
    if (first.month - 1) % months:
        return period_text(label)
    names = {1: f"{first.month_name()} {first.year}", 3: f"{first.year} Q{first.quarter}"}
    return names.get(months, str(first.year))


def _text(message: str) -> str:
    return "".join(
        f"<code>{html.escape(as_flags(Message(part)))}</code>"
        if isinstance(part, Keyword)
        else _DATE.sub(r"<time>\g<0></time>", html.escape(as_flags(part)))
        for part in Message(message).parts
    )
