"""Show how the data is understood, without fitting: torchbar inspect --config FILE"""

import sys
from collections.abc import Sequence

import numpy as np
from pytorch_lightning.cli import LightningArgumentParser

from torchbar.events import cells_by_node

from .cli import NetworkCLI
from .command import print_lines, print_warnings, short_errors
from .summary import advise_width, as_lines, facts

NODES_SHOWN = 30
ANY_WIDTH = (
    "Counts lose no event at any bin_width, and learn their delays. Take the file's own resolution."
)


class InspectCLI(NetworkCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        super().add_arguments_to_parser(parser)
        parser.set_defaults({"model.p": 1.0})  # looking needs no model


def main(arguments: Sequence[str] | None = None, prog: str = "python -m training.inspect") -> None:
    with short_errors():
        arguments = sys.argv[1:] if arguments is None else arguments
        cli = InspectCLI(arguments, prog, "Show how data is read. It takes fit's options.")
        data, counted = cli.datamodule, cli.model.options.counted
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


if __name__ == "__main__":
    main()
