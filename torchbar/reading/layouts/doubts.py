"""The warnings that every layout shares: what was dropped or assumed, and what looks wrong."""

from collections.abc import Iterator
from datetime import date

import numpy as np

from ...checks import listing
from ...events import Events, labels_at, starts_at
from ..request import Account, Request
from ..words import TOTALS
from .sums import total_nodes

TRIFLE = 0.05
UNASKED = ("no time", "no node", "no trial")
FIRST_YEAR, YEARS_AHEAD = 1900, 10


def doubts(events: Events, kept: list[str], request: Request, account: Account) -> Iterator[str]:
    """`events` still has the nodes that are not `kept`."""
    yield from _assumptions(events, kept, request, account)
    if request.nodes is None:
        # A total that covers more than the table's nodes shows only in its name.
        named = [name for name in kept if name.lower() in TOTALS]
        if totals := [name for name in total_nodes(events) if name in kept] or named[:1]:
            yield (
                f"{'Each of ' * (len(totals) > 1)}{listing(totals)} seems to be the sum of other "
                "nodes, and was read as one more. If it is a sum, leave it out with exclude."
            )
    if events.clock and events.clock.dated and events.num_steps:
        ends = np.array([0, events.num_steps - 1])
        first, last = starts_at(events, ends).astype("datetime64[Y]").astype(int) + 1970
        early = first < FIRST_YEAR and request.start is None
        if early or (last > date.today().year + YEARS_AHEAD and request.end is None):
            yield (
                f"The dates run from {' to '.join(labels_at(events, ends))}, far from the present. "
                "If they were misread, set time_format or time_unit; if not, set start and end."
            )


def _assumptions(
    events: Events, kept: list[str], request: Request, account: Account
) -> Iterator[str]:
    lost = {why: account.dropped[why] for why in UNASKED if account.dropped[why]}
    rows = account.rows_read - account.dropped["left out by where"]
    if sum(lost.values()) > max(TRIFLE * rows, 1) and request.layout != "times":  # there they pad
        reasons = " and ".join(f"{count:,} with {why}" for why, count in lost.items())
        yield (
            f"Of {rows:,} rows, {reasons} were left out. Check those columns. If the events are "
            "real, they are among the missed ones, so allow for them in p."
        )
    if withheld := account.withheld:
        yield (
            f"{withheld.total():,} count(s) are withheld ({listing(withheld, 4)}), and were taken "
            "as not watched. If small counts are withheld, that hides events. Say what a mark "
            f"means with marks, such as marks={{{next(iter(withheld))!r}: 0}}."
        )
    if censored := account.censored:
        yield (
            f"{censored.total():,} count(s) are censored ({listing(censored, 4)}), and were taken "
            "as their lower bound, or 1 if they have none. Give other values with marks."
        )
    if account.blanks > TRIFLE * account.counts_read:
        yield (
            f"{account.blanks:,} of {account.counts_read:,} counts are empty or NA, and were taken "
            "as not watched. Set marks={'': 0} if they are zeros, or marks={'': None} if not."
        )
    absent = dict(zip(events.nodes, account.absent.tolist(), strict=False))
    if often := [name for name in kept if absent.get(name, 0) > TRIFLE * events.num_steps]:
        meaning = "zeros" if account.facts["layout"] == "log" else "not watched"
        most = max(absent[name] for name in often)
        worst = [name for name in often if absent[name] == most]
        whose = "" if worst == kept else f" for {listing(worst, 4)}"
        whose += f", and fewer for {len(often) - len(worst):,} more" if often != worst else ""
        yield (
            f"The table skips {most:,} of {len(events):,} "
            f"steps{whose}. They were taken as {meaning}. Set marks={{'absent': 0}} if they are "
            "zeros, or marks={'absent': None} if they were not watched."
        )
