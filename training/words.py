"""A network of counts in plain words."""

from typing import Any

from torchbar import CountNetwork, Events

from .report.evaluation import FDR

UNITS = {"year": 31_556_952, "month": 2_629_746, "week": 604_800, "day": 86_400, "hour": 3600}
UNITS |= {"minute": 60, "second": 1}
ORIGINS = {
    "own past": "from the node's own earlier events",
    "neighbours": "from its neighbours",
    "other nodes": "from other nodes",
    "outside": "from outside",
}


def duration(steps: int, events: Events) -> str:
    """Such as "2 weeks": in the largest unit that it fills twice, or exactly once."""
    clock = events.clock
    if clock is None or not clock.dated:
        count, unit = float(steps), "step"
        if clock is not None and clock.width != 1:
            return f"{steps * float(clock.width):,.4g} (in the file's unit of time)"
    else:
        seconds = steps * float(clock.width) * (UNITS["month"] if clock.monthly else 1e-6)
        sizes = (each for each in UNITS.items() if seconds >= 2 * each[1] or seconds == each[1])
        unit, size = next(sizes, ("millisecond", 0.001))
        count = round(seconds / size, 1 if seconds < 3 * size else None)
    return f"{count:,g} {unit}{'s' * (count != 1)}"


def links_of(network: CountNetwork) -> list[dict[str, Any]]:
    """The findings between two nodes, strongest first. A map's pairs are not found one by one."""
    edges, near = network.edges(FDR).to_dicts(), network.settled("sources").neighbours
    place = {node: index for index, node in enumerate(network.nodes)}
    return [
        e
        for e in edges
        if e["source"] != e["target"] and not near[place[e["target"]], place[e["source"]]]
    ]


def effect_in_words(edge: dict[str, Any], network: CountNetwork, events: Events) -> str:
    delay = duration(network.delay(), events)
    return (
        f"Each event in {edge['source']} leads to {edge['weight']:.2g} in {edge['target']} "
        f"({edge['low']:.2g} to {edge['high']:.2g}), about {delay} later."
    )


def overall_shares(network: CountNetwork) -> list[dict[str, Any]]:
    table = network.shares()
    rows = table.tail(table["source"].n_unique()).to_dicts()
    return [row | {"origin": ORIGINS[row["source"]]} for row in rows]


def describe_sources(network: CountNetwork, events: Events) -> list[str]:
    lines = ["Where the true events come from, with 95% intervals:", ""]
    lines += [
        "  {share:4.0%}  {origin} ({low:.0%} to {high:.0%})".format(**row)
        for row in overall_shares(network)
    ]
    lines += ["", "Reproduction number: {:.2f} ({:.2f} to {:.2f}).".format(*network.reproduction())]
    if network.A.any():
        half, most = (duration(network.delay(share), events) for share in (0.5, 0.9))
        lines.append(
            f"Half of an event's effect comes within {half}, and nine tenths within {most}."
        )
    return [*lines, ""]
