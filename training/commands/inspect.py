"""Show how the data is understood, or a run's evidence for one pair of nodes."""

from argparse import SUPPRESS
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jsonargparse import ArgumentParser, Namespace

from torchbar import InputError
from torchbar.events import cells_by_node, load_events

from ..report.summary import advise_width, as_lines, facts
from ..runs.config import CONFIG_FLAGS, SECTIONS, parser_options, with_configs_read
from ..runs.console import print_lines, print_warnings, short_errors
from ..runs.source import EventSource
from .help import OWN_OPTIONS, USAGE

NODES_SHOWN = 30
ANY_WIDTH = (
    "Counts lose no event at any bin_width, and learn their delays. Take the file's own resolution."
)


def parse(arguments: Sequence[str], prog: str) -> Namespace:
    """It takes the options of `fit`, but looks only at the data's and at the model's family."""
    description = "Show how data is read, by fit's options; or, with --run and --pair, one pair."
    parser = ArgumentParser(prog, USAGE, description, **parser_options())
    parser.add_argument(*CONFIG_FLAGS[::-1], action="config", help=OWN_OPTIONS["config"])
    parser.add_argument("--run", type=str | None, help="A run's folder.")
    pair = "Draw their coincidences in pair.png."
    parser.add_argument("--pair", nargs=2, metavar=("SOURCE", "TARGET"), help=pair)
    parser.add_class_arguments(EventSource, "data", fail_untyped=False)
    for name in ("model", "trainer", "version", "report", "ckpt_path", "seed_everything"):
        parser.add_argument(
            f"--{name}", type=dict | str | None if name in SECTIONS else Any, help=SUPPRESS
        )
    options = parser.parse_args(with_configs_read(arguments))
    if bool(options.run) != bool(options.pair):
        raise InputError("--run and --pair go together, as in --run FOLDER --pair SOURCE TARGET.")
    return options if options.run else parser.instantiate(options)


def show_pair(folder: Path, source: str, target: str) -> None:
    from torchbar import load_network  # these load torch and matplotlib
    from torchbar.plots.pair import pair_in_words, plot_pair

    from ..runs.tables import write_figure

    network, events = load_network(folder / "network.npz"), load_events(folder / "events.npz")
    write_figure(plot_pair(network, events, source, target), folder / "pair.png")
    print_lines([pair_in_words(network, source, target), f"The plot is {folder / 'pair.png'}"])


def main(arguments: Sequence[str], prog: str) -> None:
    with short_errors():
        options = parse(arguments, prog)
        if options.run:
            show_pair(Path(options.run).expanduser(), *options.pair)
            return
        data, model = options.data, options.model
        counted = isinstance(model, dict) and model.get("family") == "counts"
        data.thin = data.thin if data.simulate else None  # the file is what is being inspected
        events = data.events

    counts = cells_by_node(events)
    order = np.argsort(-counts, kind="stable")
    if len(order) > NODES_SHOWN:
        order = np.r_[order[: NODES_SHOWN - 5], order[-5:]]
    rates = {events.nodes[j]: f"{counts[j]:9,}  {counts[j] / len(events):8.3%}" for j in order}
    title = "Node" if len(order) == len(counts) else "Busiest and quietest"
    print_lines([*as_lines(facts(events, counted)), ""])
    advice = ANY_WIDTH if counted else advise_width(events)
    print_lines([*as_lines({f"{title} ": "    cells      rate"} | rates), "", advice])
    print_warnings(events.summary.get("warnings", []))
