"""How the data was understood, in words."""

from torchbar import Events


def one_line(events: Events) -> str:
    summary = events.summary
    line = f"{len(events.nodes):,} nodes, {events.num_steps:,} steps, {len(events._cells):,} occupied cells"
    if "rows_read" in summary:
        dropped = "".join(f", {n:,} dropped ({why})" for why, n in summary["rows_dropped"].items())
        line += f". {summary['rows_read']:,} rows read{dropped}; {summary['events_merged']:,} events merged"
    if "thinned_on_purpose_to" in summary:
        line += f". Thinned on purpose to {summary['thinned_on_purpose_to']}"
    return f"{line}."
