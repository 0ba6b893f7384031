"""The report, and its agreement with `forecast` and `compare`."""

import html.parser
import io
import json
import os
import re
import shlex
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gnaredge
from gnaredge._cli.report import page
from gnaredge._cli.report.drivers import _busiest
from gnaredge._cli.report.track_record import total_record, verdict
from gnaredge._data.panel import read_panel
from gnaredge._data.timeline import regularize
from tests.cli.conftest import AWKWARD

PAIRS = [(a, b) for i, a in enumerate("ABCDEF") for b in "ABCDEF"[i + 1 :]]
slow = pytest.mark.slow


class Page(html.parser.HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.rows, self.text, self._cell = [], [], "", False
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        self.rows += [[]] * (tag == "tr")
        if tag in ("td", "th"):
            self.rows[-1].append("")
            self._cell = True

    def handle_endtag(self, tag):
        self._cell &= tag not in ("td", "th")

    def handle_data(self, data):
        self.text += data
        if self._cell:
            self.rows[-1][-1] += data

    def row(self, label):
        cells = next(row[1:] for row in self.rows if row[0] == label)
        return [float(cell.replace(",", "").strip("%<") or "nan") for cell in cells]


def write(flows, path):
    flows.melt(ignore_index=False).dropna().to_csv(path)
    return path


@pytest.fixture
def flows():
    """Fifteen routes of tens of thousands, of which A-C has ended and E-F is the largest."""
    steps = np.random.default_rng(0).normal(0, 0.03, (30, len(PAIRS)))
    columns = pd.MultiIndex.from_tuples(PAIRS, names=["source", "target"])
    index = pd.date_range("2020", periods=30, freq="MS", name="date")
    frame = pd.DataFrame(1e4 * np.exp(steps.cumsum(axis=0) + np.arange(15) / 3), index, columns)
    frame.loc["2021-03":, ("A", "C")] = np.nan
    return frame.round()


@pytest.fixture
def undrawn(monkeypatch):
    """Spare the time of drawing where only the words and numbers are read."""
    monkeypatch.setattr(page, "figure", lambda *_: "")


@slow
def test_forecast_report_and_compare_give_one_answer(run, undrawn, flows, tmp_path):
    path = write(flows, tmp_path / "flows.csv")
    report = Page(run("report", path, "--undirected", "--origins", 2, "--cov-type", "HC1")[1])
    table = pd.read_csv(io.StringIO(run("forecast", path, "--undirected")[1]), index_col=[1, 2])
    written = table.loc[("E", "F"), ["forecast", "lower", "upper"]].astype(float).round()
    assert report.row("E – F") == [flows["E", "F"].iloc[-1], *written]
    assert f"forecast at {table['forecast'].sum():,.0f}," in report.text

    errors, inside, missed = [], [], 0
    for end in (28, 29):
        past = write(flows.iloc[:end], tmp_path / "past.csv")
        out = run("forecast", past, "--undirected", "--ended", "forecast")[1]
        then, actual = pd.read_csv(io.StringIO(out), index_col=[1, 2]), flows.iloc[end]
        errors += list(((actual - then["forecast"]) / flows.iloc[:end].std()).dropna())
        missed += abs((actual - then["forecast"]).sum()) / flows.iloc[28:].sum().sum()
        inside += list(actual.between(then["lower"], then["upper"])[actual.notna()])
    run("compare", path, "--undirected", "--origins", 2, "-o", tmp_path / "scores.csv")
    scores = pd.read_csv(tmp_path / "scores.csv", index_col=0)["rmse"]
    assert scores.index[:2].tolist() == ["gnar-edge", "auto"]
    assert_allclose(scores["auto"], np.sqrt(np.mean(np.square(errors))))
    for row, model in ("This forecast", "auto"), ("Last value", "naive"):
        assert_allclose(report.row(row)[-1], scores[model], atol=6e-4)
    assert_allclose(report.row("This forecast")[0], np.mean(np.abs(errors)), atol=6e-4)
    held = report.row("Outcomes inside its 95% intervals")[0]
    assert_allclose(held, 100 * np.mean(inside), atol=0.06)

    assert f"next total by {missed:.1%} on average" in report.text
    assert "total for July 2022 is" in report.text
    assert "Coefficients with HC1 errors" in report.text
    assert "Ended edges: 1, " in report.text
    assert not re.search(r"->|→|\b[a-z_]+=\S|\bfit\(", report.text)
    flags = shlex.split(report.text.partition("on the flows with ")[2].splitlines()[0])
    assert {"--time-effects", "iv", "log,diff,center,scale", "HC1"} <= set(flags)
    fitted = run("fit", path, "--undirected", *flags)[1].partition("\nalpha.L1")[2].split()
    assert_allclose(report.row("Own past (alpha.L1)")[:2], np.float64(fitted[:2]), atol=6e-4)


@slow
def test_a_large_panel_is_tested_with_its_first_fit(run, undrawn, flows, tmp_path, monkeypatch):
    monkeypatch.setitem(verdict.__globals__, "_MOST_REFITTED", 0)
    flows = flows.dropna(axis=1)
    report = Page(run("report", write(flows, tmp_path / "flows.csv"), "--origins", 3)[1])
    first = gnaredge.auto(flows.iloc[:27])
    fits = [first, first.append(flows.iloc[27:28]), first.append(flows.iloc[27:29])]
    forecasts = pd.concat([fit.forecast(point="mean") for fit in fits])
    scaled = [(flows.iloc[t] - forecasts.iloc[t - 27]) / flows.iloc[:t].std() for t in (27, 28, 29)]
    assert_allclose(report.row("This forecast")[0], np.mean(np.abs(scaled)), atol=6e-4)
    assert "fitted once, before April 2022" in report.text


@slow
@pytest.mark.filterwarnings("ignore:.*taken to have ended")
def test_late_cells_anomalies_and_shared_shocks_are_reported(run, undrawn, flows, tmp_path):
    flows.loc["2022-06", ("A", "B")] = np.nan
    flows.loc["2022-06", ("A", "D")] *= 3
    report = Page(run("report", write(flows, tmp_path / "flows.csv"), "--origins", 0)[1])
    fit = gnaredge.auto(flows)
    late = report.rows[report.rows.index(["Edge", "Nowcast", "95% lower", "upper"]) + 1]
    assert late[:2] == ["A → B", f"{fit.nowcast()['A', 'B'].iloc[-1]:,.0f}"]
    growth = fit.forecast(point="mean").sum(axis=1).item() / fit.nowcast().iloc[-1].sum() - 1
    assert f"{abs(growth):.1%} on June 2022" in report.text
    assert "In June 2022, 1 of 14 edges had no value." in report.text
    oddest = report.rows[report.rows.index(["Edge", "Actual", "Expected", "z"]) + 1]
    assert oddest[:2] == ["A → D", f"{flows['A', 'D'].iloc[-1]:,.0f}"]
    shared = 1 - fit.error_components().loc["own", "share"]
    assert f"Within a period, {shared:.0%} of the variance" in report.text


def test_the_heat_map_ranks_sources_and_targets_apart():
    sizes = {("a", "x"): 9, ("a", "y"): 8, ("b", "x"): 7, ("b", "y"): 5, ("x", "a"): 1}
    panel = read_panel(pd.DataFrame([sizes] * 3).astype(float))
    expected = {"x": {"a": 9, "b": 7}, "y": {"a": 8, "b": 5}}
    assert _busiest(panel, 3, 2).to_dict() == expected


@slow
def test_edges_are_chosen_afresh_in_the_backtest(run, undrawn, flows, tmp_path):
    path = write(flows, tmp_path / "flows.csv")
    flags = ["--lags", 2, "--transform", "diff", "--edges", 6, "--origins", 4]
    report = Page(run("report", path, *flags)[1])
    options = {"lags": 2, "transform": "diff", "origins": 4, "models": "ar"}
    kept = {"edges": 6, "transform": "diff"}
    table = gnaredge.compare(flows, sparsify=kept, **options).table["rmse"]
    run("compare", path, *flags, "--models", "ar", "-o", tmp_path / "scores.csv")
    assert_allclose(pd.read_csv(tmp_path / "scores.csv")["rmse"], table)
    found = [report.row(row)[-1] for row in ("This forecast", "AR of each edge")]
    assert_allclose(found, table[["gnar-edge", "ar"]], atol=6e-4)


@slow
@pytest.mark.parametrize(
    "fit",
    [
        gnaredge.auto,
        lambda flows: gnaredge.GNAREdgeDirect(flows, horizon=2).fit(),
        lambda flows: gnaredge.GNAREdge(flows, transform="diff").fit(),
    ],
)
def test_every_kind_of_saved_fit_is_forecast_and_reported(run, undrawn, flows, tmp_path, fit):
    flows, path = flows.dropna(axis=1), tmp_path / "fit.gnar"
    (results := fit(flows)).save(path)
    assert run("fit", path)[0] == 0
    table = pd.read_csv(io.StringIO(run("forecast", path)[1]))
    assert_allclose(table["forecast"], results.forecast().iloc[0])
    report = Page(run("report", path, "--origins", 1)[1])
    assert report.row("E → F")[1] == round(table["forecast"].iloc[-1])
    missed = (flows.iloc[-1] - fit(flows.iloc[:-1]).forecast().iloc[0]).abs().sum()
    assert_allclose(report.row("This forecast")[-2], 100 * missed / flows.iloc[-1].sum(), atol=0.06)


@slow
@pytest.mark.parametrize(
    ("periods", "edges", "said"), [(30, 1, "least-squares estimates"), (4, 15, "What drives it")]
)
def test_small_panels_still_get_a_report(run, flows, tmp_path, periods, edges, said):
    path = write(flows.iloc[:periods, :edges], tmp_path / "flows.csv")
    status, out, _ = run("report", path, "--origins", 1)
    assert (status, said in out, re.findall(r"\bnan\b", Page(out).text)) == (0, True, [])


@pytest.mark.parametrize(
    ("ours", "coverage", "phrases"),
    [
        (0.5, 0.95, ["beat the best simple rule (AR), with errors 50% smaller", "about right"]),
        (2.0, 0.80, ["lost to the best simple rule (AR), with errors 100% larger", "too narrow"]),
        (1.01, 0.99, ["about as well as", "cautious"]),
    ],
)
def test_the_verdict_follows_the_errors(ours, coverage, phrases):
    losses = np.random.default_rng(0).chisquare(1, (8, 1, 50))
    sentence = verdict({"ours": ours * losses, "naive": 2 * losses, "AR": losses}, coverage, 0.95)
    assert [phrase for phrase in phrases if phrase not in sentence] == []


def test_the_total_is_judged_apart_from_its_edges():
    actual = np.array([[[50.0, 50.0], [100.0, np.nan]]])
    errors = {
        "ours": np.array([[[3.0, 2.0], [9.0, np.nan]]]),
        "naive": np.array([[[20.0, -21.0], [0.0, np.nan]]]),
        "AR": np.array([[[2.0, 2.0], [0.0, np.nan]]]),
    }
    (text,) = total_record(actual, errors)
    assert re.findall(r"[\d.]+%|naive|too \w+", text) == [
        "5.0%",
        "1.0%",
        "naive",
        "7.0%",
        "too low",
    ]
    assert total_record(actual - 60, errors) == []


@pytest.mark.parametrize(
    ("step", "name"),
    [
        (pd.offsets.MonthBegin(), "October 2024"),
        (pd.offsets.MonthEnd(), "October 2024"),
        (pd.offsets.QuarterBegin(startingMonth=1), "2024 Q4"),
        (pd.offsets.QuarterEnd(startingMonth=12), "2024 Q4"),
        (pd.offsets.YearEnd(), "2024"),
        (pd.offsets.YearBegin(month=10), "2024-10-01"),
        (pd.offsets.Day(), "2024-10-01"),
        (pd.offsets.Hour(), "2024-10-01 00:00:00"),
    ],
)
def test_a_calendar_period_is_not_named_as_a_day(step, name):
    index = pd.date_range("2024-10-01", periods=4, freq=step)
    assert page.period(regularize(index)[0], index[0]) == name


@slow
def test_a_huge_total_is_rounded_and_a_weak_test_gives_its_interval(run, undrawn, flows, tmp_path):
    path = write(flows := 1e5 * flows.dropna(axis=1), tmp_path / "flows.csv")
    flags = ["--transform", "diff,scale", "--origins", 0]
    text = Page(run("report", path, *flags)[1]).text
    results = gnaredge.GNAREdge(flows, transform=("diff", "scale")).fit()
    said = re.search(r"forecast at ([\d.]+) billion", text)[1]
    assert_allclose(1e9 * float(said), results.forecast().iloc[0].sum(), rtol=1e-3)
    assert results.pvalues["beta.L1.S1"] > 0.05
    assert "runs from {:.3f} to {:.3f}.".format(*results.conf_int().loc["beta.L1.S1"]) in text


@pytest.mark.parametrize(
    ("value", "text"), [(751513.4, "751,513"), (523.4, "523"), (12.34, "12.3"), (0.01234, "0.0123")]
)
def test_amounts_have_separators_and_no_needless_decimals(value, text):
    assert page.amounts([value])(value) == text


@slow
def test_the_report_is_self_contained_and_keeps_names_as_text(run, awkward):
    status, out, _ = run("report", awkward, "--alpha", "edge", "--steps", 2)
    report = Page(out)
    assert status == 0
    assert not {tag for tag, _ in report.tags} & {"script", "link", "iframe", "b"}
    keys = "src", "srcset", "href"
    links = [value for _, found in report.tags for key, value in found.items() if key in keys]
    assert all(link.startswith(("data:image/png", "#")) for link in links)
    assert sum(tag == "img" for tag, _ in report.tags) == 4
    for wanted in [*AWKWARD, "15 directed edges", "Shapiro-Wilk", "2023-06-01"]:
        assert wanted in report.text


# The report allows no script, so a page around it measures it in frames of two widths.
MEASURE = """<body>{frames}<script>onload = () => {{
  const pages = [...document.querySelectorAll("iframe")].map(frame => frame.contentDocument);
  document.body.textContent = JSON.stringify(pages.map(page => ({{
    spill: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    cut: [...page.querySelectorAll("body > .scroll")].some(e => e.scrollWidth > e.clientWidth),
    images: [...page.querySelectorAll("body > figure img")].map(image => image.naturalWidth),
  }})));
}}</script>"""


@slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium on the path")
def test_a_browser_fits_the_report_to_a_desk_and_a_phone(run, flows, tmp_path):
    source = run("report", write(flows, tmp_path / "flows.csv"), "--origins", 2)[1]
    frames = (f'<iframe width={w} srcdoc="{html.escape(source)}"></iframe>' for w in (1200, 375))
    (tmp_path / "frames.html").write_text(MEASURE.format(frames="".join(frames)))
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync --dump-dom"
    flags += " --disable-background-networking --disable-component-update --hide-scrollbars"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    places = f"--user-data-dir={tmp_path / 'profile'}", (tmp_path / "frames.html").as_uri()
    shown = subprocess.run(
        ["chromium", *flags.split(), *places],
        capture_output=True,
        text=True,
        timeout=120,
        check=True,
    )
    desk, phone = json.loads(Page(shown.stdout).text)
    assert [(view["spill"], view["cut"]) for view in (desk, phone)] == [(0, False)] * 2
    assert len(phone["images"]) == 2
    assert 0 < min(phone["images"]) <= max(phone["images"]) < min(desk["images"])
