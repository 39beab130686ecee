"""A network of counts in plain words."""

from decimal import Decimal
from typing import Any

import numpy as np

from torchbar import CountNetwork, Events
from torchbar.events import labels_at
from torchbar.networks.network import reported
from torchbar.plots.order import as_shown

from .evaluation import FDR

UNITS = {"year": 31_556_952, "month": 2_629_746, "week": 604_800, "day": 86_400, "hour": 3600}
UNITS |= {"minute": 60, "second": 1}
HARMONIC_WITHIN = 0.02  # of a whole multiple of the frequency
ORIGINS = {
    "own past": "from the node's own earlier events",
    "neighbours": "from its neighbours",
    "other nodes": "from other nodes",
    "outside": "from outside",
}


def duration(steps: float, events: Events) -> str:
    """Such as "2 weeks": in the largest unit that it fills twice, or exactly once."""
    clock = events.clock
    if clock is None or not clock.dated:
        count, unit = round(float(steps), 1), "step"
        if clock is not None and clock.width != 1:
            return f"{to_digits(steps * float(clock.width), 3)} (in the file's unit of time)"
    else:
        seconds = steps * float(clock.width) * (UNITS["month"] if clock.monthly else 1e-6)
        ratios = {unit: round(seconds / size, 2) for unit, size in UNITS.items()}
        sizes = ((unit, UNITS[unit]) for unit, ratio in ratios.items() if ratio >= 2 or ratio == 1)
        unit, size = next(sizes, ("millisecond", 0.001))
        count = round(seconds / size, 1 if seconds < 5 * size else None)
    return f"{count:,g} {unit}{'s' * (count != 1)}"


def map_of(network: CountNetwork) -> np.ndarray:
    return network.settled("sources").neighbours


def link_mask(network: CountNetwork) -> np.ndarray:
    """The findings between two different nodes. A map's pairs are not found one by one."""
    return reported(network, FDR) & (map_of(network) == 0) & ~np.eye(len(network.nodes), dtype=bool)


def findings_of(network: CountNetwork) -> list[dict[str, Any]]:
    """Links first, and the strongest first. The map's pairs are left out."""
    near, place = map_of(network), {node: index for index, node in enumerate(network.nodes)}
    edges = as_shown(network.edges(FDR).to_dicts())
    return [edge for edge in edges if not near[place[edge["target"]], place[edge["source"]]]]


def effect_in_words(edge: dict[str, Any], network: CountNetwork, events: Events) -> str:
    weight, low, high = (to_digits(edge[name]) for name in ("weight", "low", "high"))
    return (
        f"Each event in {edge['source']} leads to {weight} events ({low} to {high}) "
        f"in {edge['target']}, about {duration(edge['lag'], events)} later."
    )


def delays_in_words(network: CountNetwork, events: Events) -> str:
    half, most = (duration(network.delay(share), events) for share in (0.5, 0.9))
    if half == most:
        return f"Nine tenths of an event's effect comes within {most}."
    return f"Half of an event's effect comes within {half}, and nine tenths within {most}."


def overall_shares(network: CountNetwork) -> list[dict[str, Any]]:
    table = network.shares()
    rows = table.tail(table["source"].n_unique()).to_dicts()
    return [row | {"origin": ORIGINS[row["source"]]} for row in rows]


def over_all(guesses: list[CountNetwork], tables: list[list[dict[str, Any]]]) -> dict[str, Any]:
    """The least and the largest p, and the widest limits of the shares and reproduction numbers."""
    shares = [[(row["low"], row["high"]) for row in table] for table in tables]
    moves = any(each.transmission is not None for each in guesses)
    numbers = [
        each.reproduction_over_time().row(-1)[-2:] if moves else each.reproduction()[1:]
        for each in guesses
    ]
    return {
        "p": [guesses[k].p.mean().item() for k in (0, -1)],
        "shares": np.c_[np.min(shares, (0, 2)), np.max(shares, (0, 2))].tolist(),
        "number": [np.min(numbers), np.max(numbers)],
        "moves": moves,
    }


def to_digits(number: float, digits: int = 2) -> str:
    """So many significant digits, with no exponent: 0.30, 1.0, 86,000."""
    return f"{Decimal(f'{number:#.{digits}g}'):,f}"


def roughly(count: float, recorded: float = 0) -> str:
    """A true count to two digits, all that a guess of p deserves, unless none was missed."""
    return f"{count if count == recorded else float(f'{count:.2g}'):,.0f}"


def cycles_in_words(frequencies: np.ndarray, events: Events) -> list[str]:
    """A harmonic is part of the shape of its cycle."""
    ratios = frequencies[:, None] / frequencies
    harmonics = (ratios > 1.5) & (abs(ratios - ratios.round()) < HARMONIC_WITHIN)
    return [duration(2 * np.pi / each, events) for each in frequencies[~harmonics.any(1)].tolist()]


def latest_reproduction(network: CountNetwork, events: Events) -> str:
    """If it moves."""
    if network.transmission is None:
        return ""
    overall = network.reproduction_over_time().tail(-len(network.nodes))[:: len(network.nodes) + 1]
    (last, low, high), values = (
        overall["estimate", "low", "high"].row(-1),
        overall["estimate"].to_numpy(),
    )
    trend = "above 1" if low > 1 else "below 1" if high < 1 else "not clearly above or below 1"
    return (
        f"Transmission moves: the reproduction number ran between {values.min():.2f} and "
        f"{values.max():.2f}. At {labels_at(events, np.array([len(overall) - 1]))[0]} it was "
        f"{last:.2f} ({low:.2f} to {high:.2f}), which is {trend}."
    )


def why_so_low(network: CountNetwork) -> str:
    """In a cascade most events follow others, and yet the reproduction number is near 0."""
    followers = 1 - overall_shares(network)[-1]["share"]
    if not link_mask(network).any() or network.reproduction()[0] >= followers / 2:
        return ""
    return "It is low because the chains of links end, and seldom lead back to where they began."


def starts_from_nothing(network: CountNetwork) -> bool:
    """Too low a p inflates the weights, until they explain even the first events of chains."""
    return overall_shares(network)[-1]["share"] == 0 and network.reproduction()[2] < 1
