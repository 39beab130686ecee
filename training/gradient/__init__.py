"""Training by gradient steps on minibatches: the paper's algorithm, or a model of your own."""

from .data import WindowData
from .module import GradientModule
from .sequence_data import SequenceData
from .sequence_module import SequenceModule

__all__ = ["GradientModule", "SequenceData", "SequenceModule", "WindowData"]
