import torch


class Scaled(torch.nn.Module):
    def __init__(self, num_nodes: int, scale: float = 1.0):
        super().__init__()
        self.layer, self.scale = torch.nn.Linear(num_nodes, num_nodes), scale

    def forward(self, x, state):
        return self.scale * self.layer(x), None
