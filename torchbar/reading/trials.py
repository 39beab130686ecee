"""Doubts about trials: silence that was left out, and silence that was added."""

import numpy as np

from ..events import Events


def absent_trials(sizes: np.ndarray) -> list[str]:
    """A log cannot show a trial without events. `sizes` has the events of each known trial."""
    empty, once, twice = (int((sizes == size).sum()) for size in range(3))
    expected = once * (once - 1) / (2 * (twice + 1))  # Chao's lower bound on unseen classes
    if expected - empty < max(5, len(sizes) / 50, empty):
        return []
    return [
        f"{once:,} of {len(sizes):,} trials have just one event, so about {expected:,.0f} should "
        f"have none, but {empty:,} are empty. Leaving empty trials out makes false inhibitory "
        "edges. Set trials to the number of all trials, or to their names."
    ]


def clipped_trials(sizes: np.ndarray, open_ends: int) -> list[str]:
    """A trial that is cut at its own first or last event has an event there by construction."""
    if len(sizes) < 10 or open_ends * np.count_nonzero(sizes) < sizes.sum() / 10:
        return []
    return [
        f"Without both start and end, each trial is cut at its own events, of which it has only "
        f"{sizes.mean():.1f} on average. The lost silence biases rates and edges. Set start and "
        "end."
    ]


def padded_trials(events: Events) -> list[str]:
    """Trials of one length whose first or last steps are too silent to have been recorded."""
    count = len(events.origins)
    length = events.num_steps // count
    equal = (np.diff(events.origins[:, 0], append=events.num_steps) == length).all()
    if count < 2 or not equal or not len(events.cells):
        return []
    steps = events.cells // len(events.nodes)
    trial, step = np.divmod(steps[np.diff(steps, prepend=-1) > 0], length)
    _, firsts, sizes = np.unique(trial, return_index=True, return_counts=True)
    waits = np.diff(step)[np.diff(trial) == 0].astype(float)
    # Bursts make long silences likelier than the rate alone would.
    burstiness = max((waits**2).mean() / (2 * waits.mean() ** 2), 1) if len(waits) else 1
    marked = np.isin(trial[firsts], np.c_[events.gaps[:, 1:], events.gaps[:, 2] - 1] // length)
    for side, silent in (("end", length - 1 - step[firsts + sizes - 1]), ("start", step[firsts])):
        silent = silent * ~marked  # these trials have NaN, so their zeros are meant
        # Minus the log chance that all of a trial's events miss that stretch: about 1 by chance.
        surprise = -sizes * np.log1p(-silent / length) / burstiness
        beyond_chance = surprise.sum() > 1.5 * len(sizes) + 4 * len(sizes) ** 0.5 + 10
        if beyond_chance and silent.sum() > events.num_steps / 50:
            return [
                f"Trials {side} with far more steps of zeros than their rates explain "
                f"({silent.sum() / events.num_steps:.0%} of all steps). If that is padding, it "
                "makes false edges: pad with NaN, or give a list of trials of their own lengths."
            ]
    return []
