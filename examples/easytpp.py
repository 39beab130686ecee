"""Train EasyTPP's NHP or THP, unchanged, on sequences that miss half their events.

pip install easy-tpp
python -m examples.easytpp train.json --model THP
"""

import argparse

import torch
from torch import Tensor, nn

from torchbar import SequenceBatch, WholeHistory, impute_events, read_sequences

# The learning rate, the epochs that ignore the thinning, and those that then draw missed events.
# THP is slow to learn at first, which is cheaper done without draws. NHP is better without it.
RECIPES = {"NHP": (0.03, 0, 10), "THP": (0.01, 15, 5)}


def make_model(name: str, num_nodes: int) -> nn.Module:
    """With EasyTPP's own defaults."""
    from easy_tpp import model
    from easy_tpp.config_factory import ModelConfig

    sizes = {"num_event_types_pad": num_nodes + 1, "event_pad_index": num_nodes}
    return getattr(model, name)(ModelConfig(num_event_types=num_nodes, **sizes))


def own_loss(adapter: WholeHistory, batch: SequenceBatch, p: float) -> Tensor:
    """The model's own loss, with the missed events drawn in."""
    filled = impute_events(adapter, batch, p)
    loss, events = adapter.model.loglike_loss(**adapter.inputs(filled))
    return loss / events


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", help="Complete sequences, which are thinned here.")
    parser.add_argument("--model", choices=list(RECIPES), default="NHP")
    parser.add_argument("--p", type=float, default=0.5)
    options = parser.parse_args()

    sequences = read_sequences(options.path).thin(options.p)
    adapter = WholeHistory(make_model(options.model, len(sequences.nodes)), memory=4)
    rate, plain, corrected = RECIPES[options.model]
    optimizer, loader = torch.optim.Adam(adapter.parameters(), rate), sequences.loader(64)
    for epoch, p in enumerate([1.0] * plain + [options.p] * corrected):
        for batch in loader:
            optimizer.zero_grad()
            (loss := own_loss(adapter, batch, p)).backward()
            optimizer.step()
        print(f"Epoch {epoch + 1}: a loss of {loss.item():.3f} an event on its last batch")


if __name__ == "__main__":
    main()
