"""A model of your own, trained by the fit command. From the folder above this one:

torchbar fit --config examples/own_model.yaml
"""

from torch import Tensor, nn


class Recurrent(nn.Module):
    """Gives the logits of a step from the complete events of the one before, and its own state."""

    def __init__(self, num_nodes: int, hidden: int = 16) -> None:
        super().__init__()
        self.cell = nn.GRUCell(num_nodes, hidden)
        self.readout = nn.Linear(hidden, num_nodes)

    def forward(self, x: Tensor, state: Tensor | None) -> tuple[Tensor, Tensor]:
        state = self.cell(x, state)
        return self.readout(state), state
