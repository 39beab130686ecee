"""The floating types that a device computes in."""

import torch

WITHOUT_FLOAT64 = frozenset({"mps"})


def widest_float(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type in WITHOUT_FLOAT64 else torch.float64


def without_autocast(device: torch.device) -> torch.autocast:
    # torch 2.6 cannot compile the question.
    known = torch.compiler.is_compiling() or torch.amp.is_autocast_available(device.type)
    return torch.autocast(device.type if known else "cpu", enabled=False)
