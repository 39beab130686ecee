import numpy as np
import pytest

from tests.simulation import chain, simulate
from torchbar.data.sources import as_events
from torchbar.solver.options import Options
from torchbar.solver.problem import Problem
from torchbar.solver.solver import Solver

P = [0.6, 0.8, 1.0, 0.7]
BASES = pytest.mark.parametrize("basis", [None, [[1, 0], [1, 1], [0, 1]]])


def assert_same(found, expected):
    for mine, theirs in zip(found.arrays(), expected.arrays(), strict=True):
        np.testing.assert_allclose(mine, theirs, rtol=1e-9, atol=1e-8)


@BASES
@pytest.mark.parametrize(("nu", "dense"), [(-0.5, True), (-3.5, False)])
def test_coincidences_give_what_patterns_do(basis, nu, dense):
    z = simulate(chain(4, lags=3), nu, 3000, P)
    z[:, 1] = 0  # a row that is not at work
    problem = Problem(as_events(z), Options(P, lags=3, lag_basis=basis))
    (data,), plan = problem.stream, Solver(problem).plan()
    plan.trial += [[0.3], [-0.2], [0.1]]
    plan.screened[1] = False
    assert data.is_dense == dense
    assert_same(plan.by_coincidences(data), plan.by_patterns(data))


@BASES
def test_moments_give_what_patterns_do(basis):
    z = simulate(chain(4, lags=3), -0.5, 3000, P)
    problem = Problem(as_events(z), Options(P, 2, 3, "l1", 0.01, lag_basis=basis))
    (data,), solver = problem.stream, Solver(problem)
    for _ in range(2):
        solver.update(solver.plan().measure(data))
    plan = solver.plan()
    plan.screened[:] = True
    assert plan.trial[:, 1:].any()
    found, expected = plan.by_moments(data), plan.by_patterns(data)
    rows, slots = np.nonzero(plan.features >= 0)
    for sums in (found, expected):  # scores are defined outside the working set alone
        sums.scores[rows, plan.features[rows, slots]] = 0
    assert_same(found, expected)
