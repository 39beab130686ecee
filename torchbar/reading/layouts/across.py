"""Tables with one row a node and one column a date."""

import re
from dataclasses import replace

import numpy as np
import polars as pl

from ...checks import InputError, listing
from ...events import Events
from ..counts import Counts
from ..formats.tables import Table
from ..request import Account, Request, as_list
from ..times.column import TimeReader
from ..times.patterns import ORDERS, guess_format, strptime, tidy
from ..times.periods import is_key, period_named
from ..values import Labels, joined
from ..words import MONTH, NUMBER, normal
from .binning import check_nodes
from .rows import Rows, warn_of_odd_names
from .steps import Entries, bin_entries
from .sums import doubt_strata

PREFIX = r"^(?:X|[^\W\d_]+[_ .]+|[^\W\d_]+(?=\d+$))(?=\d)"  # R's X1.22.20, cases_2020-01-22, wk1
DATE_LIKE = rf"(?i)({MONTH}|week|wk)[-_ ]?\d\d?|x?(19|20)\d\d(0\d|1[012])[0-3]\d"


def _is_date(text: str) -> bool:
    """Plain numbers are not, as they may name nodes."""
    if NUMBER.fullmatch(text) and text.count(".") < 2:
        return False
    if is_key(text):
        return True
    if not re.search(r"\d{4}|\d[-/.]\w+[-/.]\d", text):
        return False
    known = guess_format(text, ORDERS[0]) or guess_format(tidy(pl.Series([text]))[0], ORDERS[0])
    return bool(known and (re.search(MONTH, text.lower()) or "%b" not in known[0].lower()))


def _time_columns(table: Table, request: Request, taken: list[int]) -> dict[int, str]:
    """The columns that are headed by a time, and those times."""
    names = {j: name.strip() for j, name in enumerate(table.columns) if j not in taken}
    if request.time_format is not None:
        fitting = {j: n for j, n in names.items() if strptime(n, request.time_format)}
        if fitting:
            return fitting
    bare = {j: re.sub(PREFIX, "", name) for j, name in names.items()}
    dates = {j: name for j, name in names.items() if _is_date(name)}
    dates = dates or {j: name for j, name in bare.items() if _is_date(name)}
    numbers = {j: name for j, name in bare.items() if NUMBER.fullmatch(name)}
    found = dates if len(dates) >= len(numbers) else numbers
    kinds = {names[j].removesuffix(text) for j, text in found.items()}
    plain = {j: text for j, text in found.items() if names[j] == text}
    if len(kinds) > 1 and len(plain) < 2:
        raise InputError(
            f"{table.source} has several kinds of dated columns: {listing(sorted(kinds))}. "
            "Choose one with a time_format that spells it out, such as 'cases_%Y-%m-%d'."
        )
    return plain if len(kinds) > 1 else found


def refuse_dates_across(table: Table, request: Request) -> None:
    if request.layout is not None or request.time is not None:
        return
    names = [name.strip() for name in table.columns[:40]]
    dates = [n for n in names if _is_date(n.removeprefix("X")) or re.fullmatch(DATE_LIKE, n)]
    years = [name for name in names if re.fullmatch(r"X?(19|20)\d\d(\d\d){0,2}", name)]
    labelled = (
        len(years) < len(names) and table.head(0).cast(pl.String).str.contains(r"^\p{L}").any()
    )
    found = dates or (years if labelled else [])
    if len(found) >= max(2, len(names) / 3):
        raise InputError(
            f"The columns of {table.source} are dates ({listing(found, 3)}). For one row a node, "
            "set layout='dates_across', and node to the column of names. If the dates do name "
            "nodes, set layout='wide'."
        )


def read_across(tables: list[Table], request: Request, account: Account) -> Events:
    for option in ("time", "count", "trial", "cell_size"):
        if getattr(request, option) is not None:
            raise InputError(
                f"With layout='dates_across' the header has the times; unset {option}."
            )
    rows, labels, reader = Rows(request, account), Labels(), Counts(request, account)
    headings, parts = Labels(), []
    for table in tables:
        node_columns = [table.find(column, "node") for column in as_list(request.node)]
        dated = _time_columns(table, request, [*node_columns, *rows.own_columns(table)])
        ordered = _in_order(list(dated.values()), table, request, account)
        dated = dict(zip(dated, ordered, strict=True))
        _check_headings(table, dated, node_columns, account)
        node_columns = node_columns or _label_column(table, dated, rows.own_columns(table))
        times = np.array([headings.number(text) for text in dated.values()])
        names = [table.columns[j] for j in dated]
        for batch in rows.batches(table, [*node_columns, *dated]):
            nodes = labels.encode(joined([batch[j] for j in node_columns], partial=True))
            header = labels.numbers.get(" / ".join(table.columns[j] for j in node_columns))
            named = (nodes >= 0) & (nodes != header)  # joined files repeat their header
            batch = rows.keep(batch, nodes >= 0, "no node")
            batch = rows.keep(batch, named[nodes >= 0], "header or total")
            counts = reader.read_all(batch.frame.select(map(str, dated)), names, batch.place)
            parts.append((nodes[named], times, counts))
    rows.finish()

    present = np.unique(np.concatenate([nodes for nodes, _, _ in parts]))
    names = np.array(list(labels.numbers), object)[present].tolist()
    if request.nodes is None and request.top is None:
        check_nodes(len(names), request, account)
    totals = np.zeros((len(headings.numbers), len(names)))
    given = np.zeros(totals.shape, bool)
    for nodes, times, counts in parts:
        cells = times[None], np.searchsorted(present, nodes)[:, None]
        np.add.at(totals, cells, counts)
        given[cells] = True
    totals[~given] = np.nan  # a node that one of several files lacks

    warn_of_odd_names(tables, names, request, account)
    account.facts = {"layout": "dates_across", "node": request.node} | account.facts
    column = TimeReader(request, account, wide=True)
    # A word before the numbers, as in week_202301, says what they count.
    title = normal(table.columns[min(dated)])
    title = title if period_named(title) else "the dated header"
    column.add(pl.Series(title, list(headings.numbers)), lambda _: account.source)
    entries = Entries.of(totals, request)
    stepwise = replace(request, layout="wide")
    events = bin_entries(column.finish(), None, entries, names, stepwise, account)
    if any(len(np.unique(nodes)) < len(nodes) for nodes, _, _ in parts):
        doubt_strata(events, tables, list(dated), replace(request, node=node_columns), account)
    return events


def _in_order(headings: list[str], table: Table, request: Request, account: Account) -> list[str]:
    """Small numbers may be weeks or months that run into a new year, or no headings at all."""
    if len(headings) < 2 or not all(text.isdecimal() and int(text) < 1800 for text in headings):
        return headings
    numbers = np.array(headings, int)
    turns = np.isin(numbers[:-1], (12, 52, 53)) & (numbers[1:] == 1)
    numbers[1:] += np.cumsum(numbers[:-1] * turns)
    jumps, shown = np.diff(numbers), f"The columns of {table.source} are headed {listing(headings)}"
    guessed = table.first_row > 1 and request.header is None and not request.named_columns
    if guessed and (np.ptp(jumps) or not jumps[0]):
        raise InputError(f"{shown}, which could be times or counts. Set header to true or false.")
    if turns.any() and (jumps > 0).all():
        account.warn(f"{shown}. The numbers start again, so they were counted on into a new year.")
        return list(map(str, numbers))
    if (jumps > 0).any() and (jumps < 0).any() and headings != sorted(headings):
        account.warn(f"{shown}, and were sorted. If they span several years, add the year to each.")
    return headings


def _label_column(table: Table, dated: dict[int, str], taken: list[int]) -> list[int]:
    others = [j for j in range(len(table.columns)) if j not in dated and j not in taken]
    if len(others) != 1:
        raise InputError(
            f"Set node to the column of {table.source} that names each row's node. Besides the "
            f"dates it has {listing(table.columns[j] for j in others) or 'none'}."
        )
    return others


def _check_headings(
    table: Table, dated: dict[int, str], nodes: list[int], account: Account
) -> None:
    if not dated:
        raise InputError(
            f"No column of {table.source} is headed by a date or a number: "
            f"{listing(table.columns)}. Set time_format, such as '%b-%y', or check layout."
        )
    if len(set(dated.values())) < len(dated):
        account.warn(f"Columns of {table.source} that repeat a date were added up.")
    others = [j for j in range(min(dated), len(table.columns)) if j not in dated and j not in nodes]
    odd = [table.columns[j] for j in others if j < max(dated) or re.search(r"\d", table.columns[j])]
    if odd:
        account.warn(f"Columns that are headed by no date were left out: {listing(odd)}.")
