"""The adapter gives a model of the whole history the losses of its recurrent twin."""

import pytest
import torch
from torch import nn

from tests.chains import batch_of
from torchbar import EventTimeLoss, InputError, WholeHistory, read_sequences

RECORDS = ([5.0, 5.4, 6.9, 7.0, 9.5], [0, 1, 1, 0, 1], 9.5), ([1.0, 2.1], [1, 0], 4.0)


class Hawkes(nn.Module):
    """Exponential kernels, in both forms."""

    def __init__(self):
        super().__init__()
        self.weights = nn.Parameter(torch.tensor([[0.2, 0.5], [0.4, 0.1]], dtype=torch.float64))

    def advance(self, state, gaps, nodes):
        return self.weights[nodes] + (0 if state is None else state * (-gaps[:, None]).exp())

    def intensity(self, state, gaps):
        return 0.3 + state[:, None] * (-gaps[..., None]).exp()

    def compute_intensities_at_sample_times(self, times, gaps, nodes, offsets, **options):
        states = (times[:, None] - times[..., None]).exp().tril() @ self.weights[nodes]
        rates = 0.3 + states[:, :, None] * (-offsets[..., None]).exp()
        return rates[:, -1:] if options["compute_last_step_only"] else rates


@pytest.mark.parametrize("p", [1.0, 0.4])
def test_loss_and_gradient_are_those_of_the_recurrent_form(p):
    model, batch = Hawkes(), batch_of(*RECORDS, copies=3)
    losses = [
        EventTimeLoss(p)(each, batch, torch.Generator().manual_seed(0))
        for each in (model, WholeHistory(model), WholeHistory(model, memory=100))
    ]
    results = [(loss, *torch.autograd.grad(loss, model.weights)) for loss in losses]
    torch.testing.assert_close(results[1:], results[:1] * 2)


def test_a_memory_hides_the_older_events():
    model, state = WholeHistory(Hawkes(), memory=2), None
    for gap, node in (0.0, 0), (1.0, 1), (0.5, 0):
        state = model.advance(state, torch.tensor([gap]).double(), torch.tensor([node]))
    weights = model.model.weights
    wanted = 0.3 + weights[0] + weights[1] * torch.tensor(-0.5).exp()
    torch.testing.assert_close(model.intensity(state, torch.zeros(1, 1).double())[0, 0], wanted)


def test_inputs_are_padded_as_easytpp_pads():
    inputs = WholeHistory(Hawkes()).inputs(batch_of(*RECORDS))
    assert inputs["time_seqs"][1].tolist() == pytest.approx([0, 1.1, 2, 2, 2])
    assert inputs["time_delta_seqs"][0].tolist() == pytest.approx([0, 0.4, 1.5, 0.1, 2.5])
    assert inputs["type_seqs"][1].tolist() == [1, 0, 2, 2, 2]
    assert inputs["seq_non_pad_mask"].sum(1).tolist() == [5, 2]
    assert (~inputs["attention_mask"]).sum(2).tolist() == [[1, 2, 3, 4, 5], [1, 2, 2, 2, 2]]


def test_windows_with_a_history_are_not_scored_twice():
    log = read_sequences({"t": range(20), "who": [0, 1] * 10}, "t", "who")
    with pytest.raises(InputError, match="history=0"):
        WholeHistory(Hawkes()).inputs(next(iter(log.loader(length=5, history=2))))
