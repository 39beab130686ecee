"""Finds by arithmetic the node or the stratum that is the sum of the others."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import polars as pl

from ...checks import listing
from ...events import Events, counts_of, select_nodes
from ..counts import Counts
from ..formats.tables import Table
from ..request import Account, Request, as_list
from ..values import Labels
from .rows import Rows

SAMPLE, GROUPS = 30_000, 12  # cells or rows; and sets of nodes with a word in common
LEVELS = (1, 2, 3)  # with subtotals among them, the others add up to a multiple of the total


def total_among(
    group: np.ndarray, member: np.ndarray, counts: np.ndarray, levels: Sequence[float] = LEVELS
) -> int | None:
    """The member whose count in each group is the sum of the others'. NaN is an unknown count."""
    unknown, counts = np.isnan(counts), np.nan_to_num(counts)
    sizes = np.bincount(member, counts)
    if np.count_nonzero(sizes) < 3:
        return None
    second, first = np.argsort(sizes)[-2:]
    own, others, runner_up, hidden, partial = (
        np.bincount(group, weights)
        for weights in (
            counts * (member == first),
            counts * (member != first),
            counts * (member == second),
            unknown & (member == first),
            unknown,
        )
    )
    for level in levels:
        # A total may exceed its parts, some of which are censored or not listed.
        excess = level * own - others
        told = (own + others > 0) & (hidden == 0) & ((partial == 0) | (excess <= 0))
        exact = told & (excess == 0)
        # A twin of the runner-up equals the sum wherever the rest are silent, which shows nothing.
        shown = (exact & (runner_up != own) & (runner_up != others)).sum() >= 3
        close = level == 1 and told.sum() >= 20 and sizes[second] < 0.75 * sizes[first]
        if (
            (close or (shown and exact.sum() >= told.sum() / 4))
            and (told & (excess < 0)).sum() <= told.sum() / 20
            and excess[told].sum() <= others[told].sum() / 8
        ):
            return int(first)
    return None


def total_nodes(events: Events) -> list[str]:
    """Of all the nodes, or of those whose names share a word, as the columns of one measure do."""
    words = [set(re.split(r"[\W_]+", name)) for name in events.nodes]
    common = Counter(word for each in words for word in each).most_common(GROUPS)
    groups = (
        [x for x, has in zip(events.nodes, words, strict=True) if w in has] for w, _ in common
    )
    last = events[int(events.cells[-SAMPLE:][:1].sum()) // len(events.nodes) :]
    parts = (select_nodes(last, each) for each in groups if 3 <= len(each) < len(words))
    return [*dict.fromkeys(filter(None, map(_total_node, (events, *parts))))]


def _total_node(events: Events) -> str | None:
    size, middle = len(events.nodes), max(len(events.cells) - SAMPLE, 0) // 2
    part = slice(middle, middle + SAMPLE)
    steps, nodes = np.divmod(events.cells[part], size)
    counts = np.ones(len(steps)) if events.counts is None else counts_of(events)[part]
    if not len(steps) or np.bincount(nodes, counts).max() < counts.sum() / 5:
        return None
    steps, group = np.unique(steps, return_inverse=True)
    low, high = np.searchsorted(steps, events.gaps[:, 1:]).T
    away = np.repeat(events.gaps[:, 0], high - low)
    when = np.arange(len(away)) + np.repeat(high - (high - low).cumsum(), high - low)
    with_gaps = np.r_[counts, np.full(len(away), np.nan)]
    found = total_among(np.r_[group, when], np.r_[nodes, away], with_gaps)
    return None if found is None else events.nodes[found]


def doubt_strata(
    events: Events, tables: list[Table], counted: list[int], request: Request, account: Account
) -> None:
    """For rows of one node and time that were added up. Reads a sample again, with all columns."""
    sums, last = counts_of(events)[:SAMPLE], tables[-1]
    # A large file is worth that only if its counts look doubled or trebled.
    multiples = len(sums) and max((sums % n == 0).mean() - 1 / n for n in (2, 3)) > 0.1
    named = (c for each in (request.time, request.node, request.trial) for c in as_list(each))
    keys = [last.find(column, "time") for column in named]
    strata = sorted(set(range(len(last.columns))) - {*keys, *counted})[:30]
    strata = [j for j in strata if _holds_labels(last.head(j))]
    if not strata or (account.rows_read > 3 * SAMPLE and not multiples):
        return
    counted, key = counted[:: len(counted) // 30 + 1], pl.struct(*map(str, keys)).hash()
    rows, reader, totals = Rows(request, Account("")), Counts(request, Account("")), {}
    alike = (table for table in tables if table.columns == last.columns)
    batches = (batch for table in alike for batch in rows.batches(table, keys + counted + strata))
    sampled = key % (account.rows_read // SAMPLE + 1) == 0
    frame = pl.concat([batch.frame.filter(sampled) for batch in batches], how="diagonal_relaxed")
    counts = np.concatenate([reader.numbers(frame[str(j)])[0] for j in counted])
    group = np.unique(frame.select(key).to_series(), return_inverse=True)[1]
    group = np.add.outer(np.arange(len(counted)), group * len(counted)).ravel()
    for j in strata:
        labels = Labels()
        member = np.tile(labels.encode(frame[str(j)].cast(pl.String)) + 1, len(counted))
        # Where each column is split in turn, the rows that split the others say "all" too.
        if (found := total_among(group, member, counts, (*LEVELS, 1 / 2))) is not None:
            totals[last.columns[j]] = ["", *labels.numbers][found]
    if totals:
        account.warn(
            f"The rows with {listing(totals.values())} in {listing(totals)} seem to be sums of "
            "other rows, so events were counted more than once. Keep only those, with "
            f"where={totals}, or list the other values in where."
        )


def _holds_labels(head: pl.Series) -> bool:
    plain = head.dtype.is_numeric() or head.dtype in (pl.String, pl.Categorical, pl.Enum)
    return plain and head.n_unique() <= 150
