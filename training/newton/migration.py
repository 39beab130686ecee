"""The solver's state in checkpoints of earlier versions, in today's terms."""

from typing import Any

import numpy as np

from torchbar.fitting.phases import MOST_ROUNDS, Fit, Phase
from torchbar.solver.rows import Rows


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
