"""What a pass adds up, against enumeration and plain linear algebra."""

from dataclasses import replace

import numpy as np
import pytest

from tests.references import records
from tests.simulation import simulate_counts
from torchbar.counts.assessment import cap_explained_events
from torchbar.counts.equations import Equations
from torchbar.counts.event_log import EventLog
from torchbar.counts.model import Model
from torchbar.counts.problem import CountProblem
from torchbar.counts.sums import NU, Sums
from torchbar.data.sources import as_events
from torchbar.options import Options


def pose(z, p, lags=2):
    options = Options(p, lags=lags, family="counts", background=None)
    return CountProblem(options.observe(as_events(z)), options)


def model_of(problem, A, nu, delays, **others):
    empty = Model.empty(problem)
    shares, listed = np.pad(delays, (0, len(empty.shares) - len(delays))), np.tril(A, -1) > 0
    return replace(empty, single=A, listed=listed, nu=np.array(nu), shares=shares, **others)


def measure(problem, model):
    return Sums(problem, model, np.zeros(1, int)).add(range(len(problem.log)))


@pytest.mark.parametrize("p", [0.15, [0.4, 0.8]])
def test_over_all_thinnings_every_equation_holds_at_the_truth(p):
    # Each count equals its mean, so on the complete record every error is 0.
    x, A = np.array([[2.0, 1]] * 3), np.array([[0.5, 0], [0.3, 0.2]])
    problem = pose(x, p)
    model = model_of(problem, A, [1, 0.2], [0.75, 0.25], usual=x[:1], dispersion=np.r_[0.3, 0.1])
    wrong, total = replace(model, single=A / 2), np.zeros((2, 2, 3))
    for z, chance in zip(*(part.numpy() for part in records(x, p)), strict=True):
        problem.log = EventLog(problem.options.observe(as_events(z)), 1)
        problem.log.rate = x[0]  # it only sets the weights, but must not know of later steps
        for part, each in zip(total, (model, wrong), strict=True):
            part += chance * Equations(measure(problem, each)).scores.sum(2)
    listed = np.c_[A > 0, [True, True]]
    assert abs(total[0][listed]).max() < 1e-10 < 0.01 < total[1][listed].min()


def test_on_complete_counts_a_step_is_weighted_least_squares():
    A, delays, nu = np.array([[0.3, 0], [0.5, 0.2]]), [0.6, 0.4], [2.0, 1.0]
    x = simulate_counts(A, nu, 3000, 1.0, delays, 0.1)[0].numpy()
    problem = pose(x, 1.0)
    equations = Equations(
        measure(problem, model_of(problem, A, nu, delays, dispersion=np.full(2, 0.1)))
    )
    solved = equations.solve(equations.exists, equations.start, np.zeros(NU))

    inputs = np.c_[0.6 * x[1:-1] + 0.4 * x[:-2], np.ones(len(x) - 2)]
    working = inputs @ np.r_[A[1], nu[1]] + 0.02 * x[:, 1].mean()
    roots = (working + 0.1 * working**2) ** -0.5
    wanted = np.linalg.lstsq(inputs * roots[:, None], x[2:, 1] * roots)[0]
    found = np.r_[equations.weights(solved.values)[1], solved.values[1, NU]]
    np.testing.assert_allclose(found, wanted, rtol=2e-3)
    errors = np.sqrt(np.linalg.inv(inputs.T * roots**2 @ inputs).diagonal())
    np.testing.assert_allclose(equations.test_pairs(solved).errors[1], errors[:2], rtol=0.25)


def test_no_row_keeps_weights_that_explain_far_more_events_than_it_has():
    problem, A = pose(np.tile([4, 1], (9, 1)), 1.0), np.array([[0.5, 0], [2.0, 0]])
    model, impossible = cap_explained_events(problem, model_of(problem, A, [2, 1], [1.0]))
    assert impossible.tolist() == [False, True] and model.single[:, 0].tolist() == [0.5, 0.25]


def test_the_points_of_a_sparse_log_stand_for_all_its_steps():
    z = simulate_counts(np.zeros((2, 2)), [0.001, 0.002], 2_000_000, 1.0)[1]
    log = pose(z, 1.0, lags=200).log
    points, lengths = (
        np.concatenate([getattr(each, name) for each in log.stretches])
        for name in ("points", "lengths")
    )
    recent = np.convolve(z.sum(1), np.r_[0, np.ones(50)])[: len(z)]
    assert len(points) < 4 * z.sum() and set(log.steps) <= set(points)
    np.testing.assert_allclose(lengths.sum(), len(z), rtol=0.01)
    np.testing.assert_allclose(lengths @ recent[points], recent.sum(), rtol=0.04)
