"""Training by gradient steps on minibatches: the paper's algorithm, or a model of your own."""

from .data import WindowData
from .module import GradientModule

__all__ = ["GradientModule", "WindowData"]
