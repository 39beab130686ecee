"""The forms that a user's model may have, and which of them a given one has."""

from enum import Enum
from typing import Any

import torch
from torch import Tensor, nn

from torchbar import InputError
from torchbar.checks import shortened
from torchbar.support.noise import evaluating


class Form(Enum):
    """In the order in which they are tried."""

    WEIGHTS = "module(past{known}) to (A, nu), with A shaped {A}"
    STEP = "module(x, state{known}) to (logits, state), with x and logits shaped (batch, {M})"
    SEQUENCE = "module(x{known}) to logits, with x and logits shaped (batch, T, {M})"


FORMS_OF_LOSSES = {
    "auto": [*Form],
    "unbiased": [Form.WEIGHTS],
    "mean_field": [Form.STEP, Form.SEQUENCE],
    "particles": [Form.STEP, Form.SEQUENCE],
}


def form_of(module: nn.Module, loss: str, shape: tuple[int, int], lags: int, known: int) -> Form:
    """By running it on an empty window of that `(T, M)` shape, which also sizes lazy layers."""
    like, (steps, M), faults = next(module.parameters(), torch.zeros(0)), shape, []
    for form in sorted(Form, key=lambda each: each not in FORMS_OF_LOSSES[loss]):
        rows = (2,) if form is Form.STEP else (2, steps - lags * (form is Form.WEIGHTS))
        x, covariates = (
            torch.zeros(*rows, n, dtype=like.dtype, device=like.device) for n in (M, known)
        )
        words = form.value.format(known=", covariates" * bool(known), A=(M, lags * M), M=M)
        try:
            with evaluating(module):
                result = module(x, *[None] * (form is Form.STEP), *[covariates] * bool(known))
        except Exception as error:  # a model of another form may raise anything
            faults.append(f"as {words}, it raised {shortened(repr(error), 200)}")
            continue
        if not _is_result_of(form, result, x, lags):
            faults.append(f"as {words}, it returned {_shapes(result)}")
        elif form in FORMS_OF_LOSSES[loss]:
            return form
        else:
            raise InputError(
                f"{type(module).__name__} maps {words}, which the loss {loss!r} cannot train. "
                f"Set loss to {'unbiased' if form is Form.WEIGHTS else 'mean_field'!r}."
            )
    raise InputError(f"{type(module).__name__} has none of the three forms: {'; '.join(faults)}.")


def _is_result_of(form: Form, result: Any, x: Tensor, lags: int) -> bool:
    if form is Form.SEQUENCE:
        return _shapes(result) == x.shape
    if not (isinstance(result, tuple | list) and len(result) == 2):
        return False
    M, shape = x.shape[-1], _shapes(result[0])
    return shape == x.shape if form is Form.STEP else shape[-2:] == (M, lags * M)


def _shapes(result: Any) -> Any:
    if isinstance(result, tuple | list):
        return [*map(_shapes, result)]
    return tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
