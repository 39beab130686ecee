"""Show how the data is understood, without fitting: torchbar inspect --config FILE"""

import sys
from argparse import SUPPRESS
from collections.abc import Sequence
from typing import Any

import numpy as np
from jsonargparse import ArgumentParser, Namespace

from torchbar.events import cells_by_node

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
    description = "Show how data is read. It takes fit's options."
    parser = ArgumentParser(prog, USAGE, description, **parser_options())
    parser.add_argument(*CONFIG_FLAGS[::-1], action="config", help=OWN_OPTIONS["config"])
    parser.add_class_arguments(EventSource, "data", fail_untyped=False)
    for name in ("model", "trainer", "version", "report", "ckpt_path", "seed_everything"):
        parser.add_argument(
            f"--{name}", type=dict | str | None if name in SECTIONS else Any, help=SUPPRESS
        )
    return parser.instantiate(parser.parse_args(with_configs_read(arguments)))


def main(arguments: Sequence[str] | None = None, prog: str = "python -m training.inspect") -> None:
    with short_errors():
        options = parse(sys.argv[1:] if arguments is None else arguments, prog)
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
