"""Score forecasts from rolling origins: torchbar backtest --config FILE --horizon 4"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from pytorch_lightning.cli import LightningArgumentParser

from torchbar import InputError
from torchbar.data.windows import Observations
from torchbar.events import labels_at
from torchbar.fit import fit_observed
from torchbar.forecasting.backtests.contest import OWN_MODEL
from torchbar.forecasting.backtests.rolling import SAMPLES, first_origin, run_backtest
from torchbar.forecasting.forecaster import Forecaster
from torchbar.options import Options
from torchbar.plots.forecasts import SCORES, plot_backtest
from torchbar.reading.sources import read_numbers
from torchbar.selection.backtest import contestants

from ..gradient.forecaster import TrainedForecaster
from ..gradient.frame import rival_options
from ..runs.config import named_class, with_configs_read
from ..runs.console import print_lines, print_warnings, printing_warnings, short_errors
from ..runs.tables import write_csv, write_figure
from .classes import look_in_current_folder
from .cli import NetworkCLI
from .gradient_cli import GradientCLI, in_event_time
from .opening import NO_FORECASTS

DESCRIPTION = "Score the network's forecasts beside simple rivals. It takes fit's options."
MOST_ORIGINS, MOST_CELLS, FITS = 200, 250_000, 5  # unless the options say otherwise
HORIZONS_SHOWN = 4


class BacktestCLI(NetworkCLI):
    fits = FITS

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        add = parser.add_argument
        add(
            "--start",
            type=int | float | str,
            default=0.8,
            help="The first origin: a number of steps, a share, or a date.",
        )
        add("--horizon", type=int, default=4, help="How many steps to forecast.")
        add(
            "--refit_every",
            type=int | None,
            help=f"Steps between fits. By default there are {FITS} fits, or 1 with a class.",
        )
        add(
            "--every",
            type=int | None,
            help="Steps between origins. By default a long log is sampled.",
        )
        add("--output", type=str | None, help="The folder to write to. By default, backtest.")
        super().add_core_arguments_to_parser(parser)

    def network_options(self) -> Options:
        options = self.model.options
        if isinstance(options.p, str) and options.p == "estimate":
            raise InputError("An estimate of p would see the future. Give model.p a number.")
        return replace(options, covariates=options.covariates and read_numbers(options.covariates))

    def fit_models(self, options: Options, seen: Observations) -> dict[str, Forecaster]:
        return contestants(fit_observed(seen, options), seen, options)


class OwnBacktestCLI(BacktestCLI, GradientCLI):
    model: Any
    datamodule: Any
    fits = 1

    def network_options(self) -> Options:
        return rival_options(self.model)

    def before_instantiate_classes(self) -> None:
        super().before_instantiate_classes()
        self.config.trainer.logger = self.config.trainer.enable_checkpointing = False
        if self.config.trainer.devices not in (1, "1"):
            raise InputError("backtest trains in one process, so leave trainer.devices at 1.")

    def fit_models(self, options: Options, seen: Observations) -> dict[str, Forecaster]:
        """A new model, on these steps alone. `data.validation` is held out of them."""
        rivals, events = super().fit_models(options, seen), seen.events
        self.instantiate_classes()
        self.datamodule.missing, self.datamodule.events = self.model.hparams["missing"], events
        self.model.covariates = seen.covariates.table(slice(None))
        with printing_warnings():
            self.trainer.fit(self.model, datamodule=self.datamodule)
        return rivals | {OWN_MODEL: TrainedForecaster(self.model, events)}


def summarise(table: pl.DataFrame) -> pl.DataFrame:
    groups = table.group_by("horizon", "model", maintain_order=True)
    return groups.agg(pl.col(*SCORES).mean(), cells=pl.len()).sort("horizon", maintain_order=True)


def _in_words(summary: pl.DataFrame) -> list[str]:
    horizons = summary["horizon"].unique().sort().to_numpy()
    shown = horizons[np.linspace(0, len(horizons) - 1, HORIZONS_SHOWN).round().astype(int)]
    lines = ["  steps ahead  model           log score  interval score  inside 90%"]
    rows = summary.filter(pl.col("horizon").is_in(shown)).rows()
    for ahead, model, score, wis, covered, _ in rows:
        lines.append(
            f"  {ahead if model == summary['model'][0] else '':>11}  {model:14}  {score:#9.4g}  "
            f"{wis:#14.4g}  {covered:10.0%}"
        )
    return [*lines, "", "Lower scores are better. Small counts are inside more often than 90%."]


def main(arguments: Sequence[str], prog: str) -> None:
    with short_errors():
        look_in_current_folder(read := with_configs_read(arguments))
        if (name := named_class(read)) and in_event_time(name):
            raise InputError(NO_FORECASTS)
        kind = OwnBacktestCLI if name else BacktestCLI
        cli = kind(arguments, prog, DESCRIPTION)
        config, options = cli.config, cli.network_options()
        cli.datamodule.lose(cli.model.hparams["missing"])
        events = cli.datamodule.events
        print_warnings(events.summary.get("warnings", []))

        later = len(events) - (start := first_origin(config.start, events))
        most = max(MOST_CELLS // len(events.nodes), 1) if config.horizon == 1 else MOST_ORIGINS
        every = -(-later // most) if config.every is None else config.every
        period = -(-later // cli.fits) if config.refit_every is None else config.refit_every
        progress = cli.trainer.progress_bar_callback is not None
        fit = partial(cli.fit_models, options)
        table = run_backtest(
            events, options, fit, start, config.horizon, period, every, SAMPLES, progress
        )
        if table.is_empty():
            raise InputError("No node was watched after start, so there is nothing to score.")

        summary = summarise(table)
        folder = Path(config.output or Path(config.trainer.default_root_dir or "", "backtest"))
        write_csv(table, folder / "backtest.csv")
        write_csv(summary, folder / "scores.csv")
        with printing_warnings():
            write_figure(plot_backtest(summary), folder / "backtest.png")

    first = labels_at(events, np.array([start]))[0]
    origins = f"{table['origin'].n_unique():,} origins since {first}"
    title = f"Recorded events, from {origins}, with a fit every {period:,} step(s):"
    print_lines([title, "", *_in_words(summary)])
    print_lines([f"Results are in {folder}: scores.csv, backtest.csv, backtest.png"])
