"""What TensorBoard shows of the weights: their histograms, and `A` as an image."""

import numpy as np
import pytorch_lightning as pl
from matplotlib import colormaps
from pytorch_lightning.loggers import TensorBoardLogger
from torch import Tensor, nn

from torchbar.plots.matrix import by_lag, strongest_lag

BINS, LEAST_PIXELS = 50, 256


def show_weights(trainer: pl.Trainer, module: nn.Module, A: Tensor | None) -> None:
    for logger in trainer.loggers:
        if isinstance(logger, TensorBoardLogger):
            board, step = logger.experiment, trainer.global_step
            for name, x in module.named_parameters():
                if x.requires_grad and x.numel():
                    board.add_histogram(f"weights/{name}", x.detach().cpu().double(), step, BINS)
            if A is not None:
                board.add_image("A/during training", as_image(A), step, dataformats="HWC")


def as_image(A: Tensor) -> np.ndarray:
    """In the heat map's layout and colours, which is too slow to draw at every epoch."""
    weights = strongest_lag(by_lag(A, None)[0])
    colours = colormaps["RdBu_r"](0.5 + weights / (2 * abs(weights).max() or 1), bytes=True)
    side = -(-LEAST_PIXELS // len(weights))
    return colours[..., :3].repeat(side, 0).repeat(side, 1)
