"""Turns a checkpoint of an earlier version into today's settings and today's state."""

from typing import Any

import numpy as np

from torchbar.binary.phases import MOST_ROUNDS, Fit, Phase
from torchbar.binary.solver.rows import Rows
from torchbar.options import Refinements

# The first format version whose fits had each refinement. A fit ends as it began.
INTRODUCED_IN = {
    "diagnostics": 2,
    "gaps_by_node": 2,
    "averaged_background": 3,
    "shared_input_tests": 3,
    "firm_thresholding": 3,
    "early_check": 4,
}
LATEST = max(INTRODUCED_IN.values())


def began_in(checkpoint: dict[str, Any]) -> int:
    facts = checkpoint["torchbar"]
    return 1 if facts.get("from_version_1") else facts.get("began_in", facts["version"])


def settings_of(version: int) -> tuple[dict[str, Any], Refinements]:
    """The options that a fit of that version had no choice in, and its refinements."""
    fixed = {"background": None, "missing": "cells"} if version == 1 else {}
    return fixed, Refinements(**{name: version >= first for name, first in INTRODUCED_IN.items()})


def migrate(state: dict[str, Any], fit: Fit) -> dict[str, Any]:
    """Version 1 has only the passes, the threshold and the rows. Version 2 has flags."""
    state = {"windows": None, "selects": True, "looked": False} | state  # new in version 4
    if "phase" in state:
        return state
    old, held = dict(state["rows"]), state.get("frame", {})
    rows = Rows(bounded=old.pop("gain", np.zeros(len(fit.before))) > 0, **old)
    if "frame" not in state:  # version 1 scaled the covariates a little differently
        rows.remeasure(~fit.problem.rates.constant & (state["passes"] > 0))
    background = held.get("background")
    if not state.get("checked", True):
        phase = Phase.FIRST_LOOK if state["surveying"] else Phase.CONSTANT
    elif state.get("surveying"):
        phase = Phase.BACKGROUND if background["step"] else Phase.FIRST_BACKGROUND
    else:
        phase = Phase.LAST_ROUND if state.get("settled") else Phase.ROUND
    return state | {
        "phase": phase.name,
        "passes": state["passes"],
        "originals": fit.problem.originals,
        "rounds_left": MOST_ROUNDS - state.get("rounds", 0),
        "sought": int(background is not None),
        "before": state.get("before", fit.before),
        "threshold": state["threshold"] if state["passes"] else np.nan,
        "rows": vars(rows),
        "background": background,
        "pilot": held.get("guide"),
        "needed": held.get("needed"),
    }


def migrate_counts(state: dict[str, Any]) -> dict[str, Any]:
    """Up to version 5, the drift was of any speed, slow, or none."""
    return {"slow": state.get("drift") != "ANY"} | state
