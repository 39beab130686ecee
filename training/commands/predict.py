"""Forecast, and list likely missed events: torchbar predict --run FOLDER --horizon 4"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from jsonargparse import ArgumentParser
from torch import Tensor

from torchbar import Events, InputError
from torchbar.checks import check_count, check_draws
from torchbar.data.covariates import Covariates, as_covariates
from torchbar.data.recording import Recording, as_given, with_late_reports
from torchbar.data.windows import DENSE_CELLS, dense_blocks
from torchbar.events import counts_of, labels_at, trial_column
from torchbar.forecasting.forecast import HUB_LEVELS
from torchbar.forecasting.forecaster import Forecaster
from torchbar.reading.sources import read_numbers

from ..runs.config import parser_options, read_config
from ..runs.console import collecting_warnings, print_lines, print_warnings, short_errors
from ..runs.tables import write_csv, write_figure
from .hubs import LAST_HORIZON, Round
from .newer import continue_run
from .opening import Opened, open_run
from .outlook import Outlook

NODES_SHOWN = 15
PREDICTIONS = "predictions.csv"


def parse(arguments: Sequence[str], prog: str) -> Any:
    parser = ArgumentParser(prog=prog, description=__doc__, **parser_options())
    add = parser.add_argument
    add("--run", type=str, required=True, help="A run's folder.")
    add("--module", type=str | None, help="The class of the run's model, if it is your own.")
    add(
        "--horizon", type=int | None, help="How many steps to forecast: 1, or to a hub's horizon 3."
    )
    add("--missed", type=int, default=200, help="How many of the likeliest missed events to list.")
    add("--data.path", type=str | None, help="Newer data, which continues the run's own.")
    add("--data.end", type=str | None, help="Where the newer data ends.")
    add("--data.as_of", type=str | None, help="The time at which to take the newer log.")
    add("--p", type=float | None, help="The fraction recorded after the run's last step.")
    add("--covariates", type=str | None, help="A file with a row for each step, past and future.")
    add(
        "--output",
        type=str | None,
        help="The CSV to write; other files go beside it. By default, predictions.csv in the run.",
    )
    add(
        "--quantiles",
        action="store_true",
        help="Write quantiles.csv, or --output, for forecast hubs.",
    )
    add(
        "--recorded",
        action="store_true",
        help="Those quantiles are of recorded events, not true ones.",
    )
    add("--reference_date", type=str | None, help="A hub's round, from which its horizons count.")
    add("--target", type=str | None, help="The hub's name for these events: 'wk inc flu hosp'.")
    return parser.parse_args(list(arguments))


def recording_for(events: Events, kept: int, p: float | None, run: Opened) -> Recording:
    """The first `kept` steps are the run's, and keep its p. Rules for p hold at any date."""
    given, timeline = run.p, run.model.layout.timeline
    if timeline is not None and len(timeline.recording.p) > 1:
        given = read_config(run.folder / "config.yaml")["model"]
        given = given.get("init_args", given)["p"]
        given = timeline.recording.p[0] if given == "estimate" else given
    if from_file := isinstance(given, str):
        if not kept and p is None:
            raise InputError(
                "The run's file of p is for its own steps. Give --p for the newer data."
            )
        if p is None:
            print_warnings(["The file of p ends with the run, so its last row goes on. See --p."])
    old = as_given(given, run.events if from_file else events)
    if p is None:
        return with_late_reports(old, events)
    earlier, later = old.starts < kept, as_given(p, events).p
    joined = Recording(np.r_[old.starts[earlier], kept], np.r_[old.p[earlier], later])
    return with_late_reports(joined, events)


def _rows(events: Events, steps: np.ndarray, nodes: np.ndarray, kind: str) -> pl.DataFrame:
    columns = {"kind": [kind] * len(steps)} | trial_column(events, steps)
    columns |= {"time": labels_at(events, steps), "node": [events.nodes[j] for j in nodes]}
    as_text = dict.fromkeys(("kind", "time", "node"), pl.String)
    return pl.DataFrame(columns, schema_overrides=as_text)


def likeliest_missed(
    model: Forecaster, events: Events, p: Recording, given: Covariates, count: int
) -> tuple[pl.DataFrame, float]:
    """The cells with the most missed events in the mean, and how many to expect in all."""
    size, counted = len(events.nodes), model.layout.family.counted
    cells, means, expected = np.zeros(0, int), np.zeros(0), 0.0
    for span, inner in dense_blocks(range(len(events)), size, _memory(model) // 4):
        smoothed = model.smooth(model.prepare(events[span], p[span], given.table(span)))
        missed = (smoothed - events[span].to_dense(smoothed.dtype, counts=counted))[inner].flatten()
        expected += missed.sum().item()
        best = missed.topk(min(count, int((missed > 0).sum())))
        first = (span.start + inner.start) * size
        cells, means = np.r_[cells, best.indices + first], np.r_[means, best.values]
    order = np.lexsort((cells, -means))[:count]
    rows = _rows(events, cells[order] // size, cells[order] % size, "missed")
    name = "expected_missed_events" if counted else "probability_true_event"
    return rows.with_columns(pl.Series(name, means[order])), expected


def _as_count(mean: Any) -> str:
    return f"{mean:,.{0 if mean >= 9.95 else 1 if mean >= 0.995 else 2}f}"


def _in_words(mean: Any, low: Any, high: Any) -> tuple[str, str]:
    """A skewed count's mean can lie beyond its quantiles, and then the interval is widened."""
    shown = float((centre := _as_count(mean)).replace(",", ""))
    return centre, f"{min(low, np.floor(shown)):,.0f} to {max(high, np.ceil(shown)):,.0f}"


def _nowcast_in_words(outlook: Outlook) -> list[str]:
    last, found = outlook.events[-outlook.late_steps :], outlook.nowcast[0].overall
    seen = _recorded(outlook.model, last)
    return [
        f"Nowcast: the last {len(last):,} step(s) are incomplete, with {seen:,} events so far.",
        "They held about {} true ones (90% interval: {}).".format(*_in_words(*found)),
    ]


def _recorded(model: Forecaster, events: Events) -> int:
    return int(counts_of(events).sum()) if model.layout.family.counted else len(events.cells)


def _memory(model: Forecaster) -> int:
    """The steps after which a filter has forgotten how it began."""
    return 200 * model.typical_lag


def _history(options: Any, run: Opened) -> tuple[Events, int, int]:
    """The run's events and any newer ones; how many steps are the run's; and the first new one."""
    if options.data.path is not None:
        newer = continue_run(options.data.as_dict(), run.folder, run.events)
        print_warnings(newer.notes)
        return newer.events, newer.kept, newer.first
    if options.data.end is not None or options.data.as_of is not None:
        raise InputError("--data.end and --data.as_of are for newer data, so give --data.path too.")
    return run.events, len(run.events), 0


def _with_inputs(
    options: Any, run: Opened, events: Events, kept: int, first: int, horizon: int
) -> tuple[Events, Recording, Covariates]:
    """The events, with p and covariates that cover the horizon too."""
    table = options.covariates and read_numbers(options.covariates)
    lengths = {len(column) for column in (table or {}).values()}
    if first and lengths == {len(events) - first + horizon}:
        print_warnings(["The covariates begin with the newer data, so the history does."])
        events, kept = events[first:], 0
    extended = replace(events, num_steps=len(events) + horizon)
    p = recording_for(extended, kept, options.p, run)
    return events, p, as_covariates(table, run.model.layout.calendar, extended)


def _forecast_table(model: Forecaster, events: Events, p: Recording, true: Tensor) -> pl.DataFrame:
    """`true` has the expected true events of each future cell. The last column is the recorded."""
    layout, past = model.layout, len(events)
    ahead = p.p[p.period_of(past + np.arange(len(true)))]
    merged = layout.timeline.multiplicity if layout.timeline else 1
    means = {"true": true.numpy(), "recorded": true.numpy() * (1 - (1 - ahead) ** merged)}
    steps, nodes = np.divmod(np.arange(true.numel()), len(events.nodes))
    return _rows(events, past + steps, nodes, "forecast").with_columns(
        pl.Series(layout.family.mean_name.format(kind), x.flatten()) for kind, x in means.items()
    )


def _output_paths(options: Any, folder: Path) -> tuple[Path, Path]:
    """Of the means and of the quantiles. With --quantiles, --output names the latter."""
    path = Path(options.output or folder / ("quantiles.csv" if options.quantiles else PREDICTIONS))
    beside = path.with_name("means.csv" if path.name == PREDICTIONS else PREDICTIONS)
    return beside if options.quantiles else path, path


def _totals_in_words(outlook: Outlook, forecast: pl.DataFrame) -> list[str]:
    nodes, true, totals = outlook.events.nodes, outlook.means, outlook.totals[0]
    rows = [(nodes[j], true[:, j].sum(), totals.by_node[j]) for j in outlook.busiest[:NODES_SHOWN]]
    rows.append((f"all {len(nodes)} nodes", true.sum(), totals.overall))
    width = max(len(name) for name, _, _ in rows)
    once = "" if outlook.model.layout.family.counted else " A node counts once a step."
    return [
        f"True events, recorded or not, in the {len(true)} step(s) from {forecast['time'][0]}:",
        "",
        f"  {'':{width}}  {'expected':>11}  90% interval",
        *(
            "  {:{width}}  {:>11}  {}".format(name, *_in_words(mean, low, high), width=width)
            for name, mean, (_, low, high) in rows
        ),
        "",
        f"About {_as_count(forecast[:, -1].sum())} of them will be recorded.{once}",
    ]


def main(arguments: Sequence[str], prog: str) -> None:
    with short_errors():
        options = parse(arguments, prog)
        count = check_count(options.missed, "--missed", least=0)
        given_horizon = options.horizon is not None and check_draws(options.horizon, "--horizon")
        for name in ("recorded", "reference_date", "target"):
            if options[name] and not options.quantiles:
                raise InputError(
                    f"--{name} is for the table of quantiles, so give --quantiles too."
                )
        run = open_run(Path(options.run).expanduser(), options.module)
        events, kept, first = _history(options, run)
        hub = Round(events, "dated_by" in run.events.summary, options.reference_date)
        horizon = given_horizon or (hub.lead() + LAST_HORIZON if options.reference_date else 1)
        events, p, given = _with_inputs(options, run, events, kept, first, horizon)

        model, past = run.model, len(events)
        recent = slice(max(past - max(DENSE_CELLS // len(events.nodes), _memory(model)), 0), None)
        outlook = Outlook(model, events[recent], p[recent], given.table(recent), horizon)
        with collecting_warnings(show_others=True) as warnings:
            forecast = _forecast_table(model, events, p, outlook.means)
            lines = _totals_in_words(outlook, forecast)
        missed, expected = likeliest_missed(model, events, p, given, count)

        output, hubs = _output_paths(options, run.folder)
        if options.quantiles:
            quantiles = outlook.question.quantiles(HUB_LEVELS, options.recorded)
            target = options.target or f"{'recorded' if options.recorded else 'true'} events"
            write_csv(hub.table(quantiles, target), hubs)
        write_csv(pl.concat([forecast, missed], how="diagonal"), output)
        with collecting_warnings(show_others=False) as more:
            write_figure(outlook.fan_chart(), chart := output.with_name("forecast.png"))
        late = _nowcast_in_words(outlook) if outlook.late_steps else []

    seen = _recorded(model, events)
    lines += [
        f"In the past {past:,} steps, {seen:,} were recorded and about {expected:,.0f} missed.",
        *late,
        f"The forecast and the {len(missed):,} likeliest missed events are in {output}",
    ]
    lines += [f"Its quantiles are in {hubs}"] * options.quantiles + [f"Its chart is {chart}"]
    print_lines(lines)
    print_warnings([*dict.fromkeys([*warnings, *more, *run.warnings])])
