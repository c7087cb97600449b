"""The report: one HTML page that needs no other file and no network."""

import base64
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape

from sdrwsn._version import __version__
from sdrwsn.experiments.paper.results import (
    FORMAT_VERSION,
    MARGIN_STANDARD_ERRORS,
    SIMILAR_DB,
    SIMILAR_RATE,
    SUBSTANTIALLY_LESS,
    VERDICTS,
    Check,
    Claim,
    Results,
    Section,
    Table,
    Verdict,
)

_TITLE = "Set-membership channel estimation: the paper's claims, measured"
_MARKS = dict(zip(VERDICTS, "✓?✗", strict=True))
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1b1b1b; background: #fff;
       max-width: 70rem; margin: 2rem auto; padding: 0 1rem }
h1 { line-height: 1.2 } h2 { margin-top: 3rem; border-bottom: 1px solid #bbb }
p, li { max-width: 52rem } a { color: #005a8e }
img { display: block; max-width: 100%; margin: 1.5rem auto }
.wide { overflow-x: auto; margin: 1.2rem 0 }
table { border-collapse: collapse; width: 100%; font-size: .88rem }
caption { text-align: left; font-weight: 600; padding-bottom: .3rem }
th, td { border-top: 1px solid #ddd; padding: .3rem .5rem; text-align: left; vertical-align: top }
td:first-child:not([id]) { min-width: 15rem }
th { background: #f2f2f2; vertical-align: bottom }
.number { text-align: right; font-variant-numeric: tabular-nums } td.number { white-space: nowrap }
.holds { background: #dff2e3 } .undecided { background: #fdf3d0 }
.does-not-hold { background: #fbe0dc } .verdict { white-space: nowrap; font-weight: 600 }
"""


def tally(claims: Iterable[Claim]) -> str:
    counts = Counter(claim.verdict for claim in claims)
    plurals = ("hold", "undecided", "do not hold")
    return ", ".join(
        f"{counts[verdict]} {verdict if counts[verdict] == 1 else plural}"
        for verdict, plural in zip(VERDICTS, plurals, strict=True)
        if counts[verdict]
    )


def render_page(results: Results, images: Mapping[str, bytes]) -> str:
    """`images` holds a PNG for each chart's name."""
    run = "A quick run, on fewer packets, so more is undecided" if results.quick else "A full run"
    contents = "".join(
        f'<li><a href="#section-{number}">{escape(section.title)}</a>'
        f"{f': {tally(section.claims)}' if section.claims else ''}</li>"
        for number, section in enumerate(results.sections, 1)
    )
    parts = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{_TITLE}</title><style>{_STYLE}</style></head><body><h1>{_TITLE}</h1>",
        "<p>Wang, de Lamare and Mitchell, <cite>Low-Complexity Channel Estimation with "
        "Set-Membership Algorithms for Cooperative Wireless Sensor Networks</cite> (arXiv "
        f"1303.3844), simulated by sdrwsn {__version__}. {run}; seed {results.seed}; output format "
        f"{FORMAT_VERSION}.</p>",
        f"<p><strong>Of {len(results.claims)} claims, {tally(results.claims)}.</strong> The "
        "claims are paraphrased from the paper's text. A verdict speaks for the model below, which "
        "fills gaps in the paper and may differ from its authors' simulation.</p>",
        f"<ol>{contents}</ol><h2>Model and verdicts</h2><p>{escape(results.model)}</p>",
        f"<p>Each ± and each shaded band is {MARGIN_STANDARD_ERRORS:g} standard errors, over "
        "independent packets; estimators are compared on the same packets. A claim holds (✓) if "
        "that whole interval lies in the range it needs, and does not (✗) if all of it lies "
        "outside. Otherwise it is undecided (?). The ranges are ours: a printed update rate may be "
        f"{SIMILAR_RATE} off, “about as well” allows {SIMILAR_DB:g} dB, and “much less” means at "
        f"most {SUBSTANTIALLY_LESS:.0%}.</p>",
    ]
    for number, section in enumerate(results.sections, 1):
        parts += _section(number, section, images)
    return "\n".join([*parts, "</body></html>\n"])


def _section(number: int, section: Section, images: Mapping[str, bytes]) -> Iterator[str]:
    yield f'<h2 id="section-{number}">{number}. {escape(section.title)}</h2>'
    yield f"<p>{escape(section.method)}</p>"
    if section.claims:
        names = ("The paper's claim", "Verdict", "Quantity", "Measured", "Needed")
        header = [_cell(name, "number" if name in names[3:] else "", "th") for name in names]
        yield _frame("", header, (row for claim in section.claims for row in _claim_rows(claim)))
    if section.findings:
        yield f"<ul>{''.join(f'<li>{escape(text)}</li>' for text in section.findings)}</ul>"
    for chart in section.charts:
        encoded = base64.b64encode(images[chart.name]).decode()
        yield f'<img alt="{escape(chart.title)}" src="data:image/png;base64,{encoded}">'
    yield from map(_table, section.tables)


def _claim_rows(claim: Claim) -> Iterator[list[str]]:
    span = f'rowspan="{len(claim.checks)}"'
    lead = [
        f'<td {span} id="{claim.key}" style="width: 32%">{escape(claim.statement)}</td>',
        f'<td {span} class="verdict {_css_class(claim.verdict)}">{claim.verdict}</td>',
    ]
    for check in claim.checks:
        measured = _cell(f"{_measured(check)} {_MARKS[check.verdict]}", "number")
        yield [*lead, _cell(check.quantity), measured, _cell(_needed(check), "number")]
        lead = []


def _table(table: Table) -> str:
    header = [
        _cell(name, "" if isinstance(first, str) else "number", "th")
        for name, first in zip(table.columns, table.rows[0], strict=True)
    ]
    return _frame(table.title, header, ([_value_cell(v) for v in row] for row in table.rows))


def _value_cell(value: str | float | Check) -> str:
    if isinstance(value, Check):
        text = f"{_measured(value).partition(' ')[0]} {_MARKS[value.verdict]}"
        return _cell(text, f"number {_css_class(value.verdict)}")
    if isinstance(value, str):
        return _cell(value)
    return _cell(
        f"{value:.0f}" if abs(value) >= 100 or value == round(value) else f"{value:#.3g}", "number"
    )


def _frame(caption: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    title = f"<caption>{escape(caption)}</caption>" if caption else ""
    body = "\n".join(f"<tr>{''.join(row)}</tr>" for row in (header, *rows))
    return f'<div class="wide"><table>{title}{body}</table></div>'


def _cell(text: str, css_class: str = "", tag: str = "td") -> str:
    return f'<{tag} class="{css_class}">{escape(text)}</{tag}>'


def _css_class(verdict: Verdict) -> str:
    return verdict.replace(" ", "-")


def _measured(check: Check) -> str:
    """Rounded to the margin's second digit."""
    margin = MARGIN_STANDARD_ERRORS * check.standard_error
    if margin < 1e-9:
        return f"{check.value:.3g}"
    digits = min(max(1 - math.floor(math.log10(margin)), 0), 4)
    return f"{check.value:.{digits}f} ± {margin:.{digits}f}"


def _needed(check: Check) -> str:
    if check.low is None:
        return f"≤ {check.high:.4g}"
    return f"≥ {check.low:.4g}" if check.high is None else f"{check.low:.4g} to {check.high:.4g}"
