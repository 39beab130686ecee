"""Random numbers on any device, and models that are run without them."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from ..checks import check_count

Seed = torch.Generator | int | None


def as_generator(seed: Seed) -> torch.Generator | None:
    if isinstance(seed, torch.Generator | None):
        return seed
    return torch.Generator().manual_seed(check_count(seed, "A generator's seed", least=0))


def next_seed(generator: torch.Generator | None) -> int:
    device = "cpu" if generator is None else generator.device
    return int(torch.randint(2**62, (), generator=generator, device=device))


def uniform(like: Tensor, generator: torch.Generator | None, *shape: int) -> Tensor:
    """In at least float32, on the device of `like`. The generator may be on another."""
    device = like.device if generator is None else generator.device
    dtype = torch.promote_types(like.dtype, torch.float32)
    return torch.rand(shape, generator=generator, dtype=dtype, device=device).to(like.device)


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed torch's global generators for a while, and then put them back."""
    others = [] if device.type == "cpu" else [device]
    with torch.random.fork_rng(others, device_type=device.type if others else "cuda"):
        (torch if others else torch.default_generator).manual_seed(seed)
        yield


@contextmanager
def evaluating(model: Any) -> Iterator[None]:
    """With no gradients and no dropout."""
    modules = [x for x in model.modules() if x.training] if isinstance(model, nn.Module) else []
    try:
        for module in modules:
            module.training = False
        with torch.no_grad():
            yield
    finally:
        for module in modules:
            module.training = True
        torch.clear_autocast_cache()  # its copies of the weights have no gradient
