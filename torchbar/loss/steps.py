"""A user's autoregressive model, run one step at a time on several copies of each sequence."""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..checks import InputError, check_count
from ..support.noise import seeded
from ..support.values import has_values, is_mapped

Step = Callable[..., tuple[Tensor, Any]]
LARGEST_LEAK = 1e-3  # in logits, from later steps; more is not rounding


class SequenceStep(nn.Module):
    """Makes a `step` for the mean-field or the particle loss from a model of whole sequences.

    The model is run again on the past at every step, so it cannot see the future, and its cost
    grows with the square of the length unless `context` bounds it. `sweeps` is far cheaper.

    Arguments:
        model: Maps `(N, t, M)` to logits `(N, t, M)`, or to those of the last step, `(N, M)`. Row
            `i` of its input is the step before that of row `i` of its output, with zeros first.
            Covariates, if there are any, come as a second argument, `(N, t, C)`.
        context: Give it just so many steps, always, with zeros before the start. By default it
            gets the whole past.
        sweeps: For `MeanFieldLoss`: find the inputs by so many passes over all the steps at once,
            with no gradients, and then run the model once more. The first `sweeps` inputs after
            the start are exact, and the rest nearly so. The model must be causal.

    Example:
        >>> window = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(4 * 3, 3))
        >>> logits, state = SequenceStep(window, context=4)(torch.zeros(8, 3), None)
        >>> logits.shape
        torch.Size([8, 3])
    """

    sweeps: int | None = None  # for pickles from before it
    calls = 0

    def __init__(
        self, model: Callable[..., Tensor], context: int | None = None, sweeps: int | None = None
    ) -> None:
        super().__init__()
        self.model = model
        self.context = None if context is None else check_count(context, "context")
        self.sweeps = None if sweeps is None else check_count(sweeps, "sweeps")

    def forward(self, x: Tensor, state: Any, *covariates: Tensor) -> tuple[Tensor, Any]:
        latest, length = [each[:, None] for each in (x, *covariates)], self.context or 0
        if state is None:
            state = [each.new_zeros(len(x), length, each.shape[2]) for each in latest]
        state = tuple(torch.cat(pair, 1)[:, -length:] for pair in zip(state, latest, strict=True))
        logits = self.model(*state)
        return logits[:, -1] if logits.ndim == 3 else logits, state

    def at_all_steps(self, x: Tensor, *covariates: Tensor) -> Tensor:
        """What `forward` gives at each step of `(N, T, M)` inputs, from one run of the model."""
        if self.context:
            padded = (F.pad(each, (0, 0, self.context - 1, 0)) for each in (x, *covariates))
            last = self.model(
                *(each.unfold(1, self.context, 1).mT.flatten(0, 1) for each in padded)
            )
            return (last[:, -1] if last.ndim == 3 else last).unflatten(0, x.shape[:2])
        if (shape := getattr(logits := self.model(x, *covariates), "shape", None)) != x.shape:
            raise InputError(
                f"With sweeps, the model must return logits shaped like its input, "
                f"{tuple(x.shape)}; got {tuple(shape) if shape else type(logits).__name__}. If it "
                "gives only the last step, set context or leave sweeps unset."
            )
        return logits

    def check_causal(self, x: Tensor, *covariates: Tensor) -> None:
        """At the 1st, 2nd, 4th, ... call, since an untrained model may ignore all its inputs."""
        if self.context or not has_values(x) or is_mapped(x, *self.parameters()):
            return
        self.calls += 1
        if self.calls.bit_count() > 1:
            return
        half, results = x.shape[1] // 2, []
        for inputs in (x, torch.cat([x[:, :half], 1 - x[:, half:]], 1)):
            with seeded(0, x.device):  # the same dropout
                results.append(self.at_all_steps(inputs, *covariates)[:, :half])
        if ((results[0] - results[1]).abs() > LARGEST_LEAK).any():
            raise InputError(
                "The model's logits depend on later steps, so with sweeps it would see what it is "
                "to predict. Give its attention a causal mask, pad its convolutions on the left "
                "and do not normalise over time; or leave sweeps unset."
            )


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
