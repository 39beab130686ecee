"""A user's autoregressive model, run one step at a time on several copies of each sequence."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..checks import InputError, check_count

Step = Callable[..., tuple[Tensor, Any]]


class SequenceStep(nn.Module):
    """Makes a `step` for `ParticleMissingLoss` from a model of whole sequences.

    The model is run again on the past at every step, so it cannot see the future, and its cost
    grows with the square of the length unless `context` bounds it.

    Arguments:
        model: Maps `(N, t, M)` to logits `(N, t, M)`, or to those of the last step, `(N, M)`. Row
            `i` of its input is the step before that of row `i` of its output, with zeros first.
            Covariates, if there are any, come as a second argument, `(N, t, C)`.
        context: Give it just so many steps, always, with zeros before the start. By default it
            gets the whole past.

    Example:
        >>> window = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(4 * 3, 3))
        >>> logits, state = SequenceStep(window, context=4)(torch.zeros(8, 3), None)
        >>> logits.shape
        torch.Size([8, 3])
    """

    def __init__(self, model: Callable[..., Tensor], context: int | None = None) -> None:
        super().__init__()
        self.model = model
        self.context = None if context is None else check_count(context, "context")

    def forward(self, x: Tensor, state: Any, *covariates: Tensor) -> tuple[Tensor, Any]:
        latest, length = [each[:, None] for each in (x, *covariates)], self.context or 0
        if state is None:
            state = [each.new_zeros(len(x), length, each.shape[2]) for each in latest]
        state = tuple(torch.cat(pair, 1)[:, -length:] for pair in zip(state, latest, strict=True))
        logits = self.model(*state)
        return logits[:, -1] if logits.ndim == 3 else logits, state


class Stepper:
    """Holds the model's state, and checks what it returns."""

    def __init__(
        self, step: Step, covariates: Tensor | None, copies: int, dtype: torch.dtype
    ) -> None:
        self.step, self.covariates, self.copies, self.dtype = step, covariates, copies, dtype
        self.state: Any = None

    def advance(self, x: Tensor, t: int) -> Tensor:
        """The logits of step `t`, given the events of the step before."""
        known = [] if self.covariates is None else [self.covariates[:, t]]
        known = [each.repeat_interleave(self.copies, 0) for each in known]
        result = self.step(x.to(self.dtype), self.state, *known)
        if not (isinstance(result, tuple | list) and len(result) == 2):
            raise InputError(
                "step(x, state) must return (logits, state). For a model that maps a whole "
                "sequence to logits, pass SequenceStep(model)."
            )
        logits, self.state = result
        if logits.shape != x.shape:
            raise InputError(
                f"step must return logits shaped like x, {tuple(x.shape)}; got "
                f"{tuple(logits.shape)}."
            )
        return logits

    def keep(self, rows: Tensor) -> None:
        self.state = _rows_of(self.state, rows)


def _rows_of(state: Any, rows: Tensor) -> Any:
    if isinstance(state, Tensor) and state.shape[:1] == rows.shape:
        return state.index_select(0, rows)
    if isinstance(state, tuple | list):
        parts = [_rows_of(part, rows) for part in state]
        return type(state)(*parts) if hasattr(state, "_fields") else type(state)(parts)
    if isinstance(state, dict):
        return {name: _rows_of(part, rows) for name, part in state.items()}
    if state is None or isinstance(state, int | float):
        return state
    found = f"shape {tuple(state.shape)}" if isinstance(state, Tensor) else type(state).__name__
    raise InputError(
        f"The state must be made of tensors whose first axis is that of x, {len(rows)}; got "
        f"{found}. nn.GRU and nn.LSTM put the layers first: transpose their state, or use GRUCell "
        "or LSTMCell."
    )
