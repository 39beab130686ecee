"""The marginal filter's pass through time, and the smoother's passes back and forth."""

import numpy as np

from ...support.arithmetic import LARGEST_EVIDENCE, complement, exp_within, log, revise
from ...support.compiled import compiled
from .messages import Edges, evidence, marginal_likelihood, parent_likelihoods, predict, workspace
from .record import Stretch

MAX_SWEEPS = 40
UNDAMPED_SWEEPS = 3
DAMPING = 0.3  # the share of the old message that an update keeps
TOLERANCE = 2e-4  # a smaller change in a probability counts as converged


@compiled
def filter_stretch(
    edges: Edges,
    causes: np.ndarray,
    cause_of: np.ndarray,
    stretch: Stretch,
    beliefs: np.ndarray,
    predicted: np.ndarray,
    filtered: np.ndarray,
    log_likelihood: np.ndarray,
) -> None:
    """Fill the last three arguments. Without rows in `predicted`, only the likelihood is kept.

    Arguments:
        causes: The distinct `edges.sources`.
        cause_of: Each edge's place among them.
        beliefs: The chances in the L steps before the stretch, then room for its own, flattened.
    """
    z, p, base, fresh = stretch
    work = workspace(z.shape[1], len(edges.targets))
    odds, parents, on, off = work.odds, work.parents, work.on, work.off
    targets, (steps, M), E, C = edges.targets, z.shape, len(cause_of), len(causes)
    span = len(beliefs) - steps * M
    local, marginal = np.empty(M), np.empty(M)
    ratios, messages, fetched = np.empty(E), np.empty(E), np.empty(E)
    prior, incoming, factors, revised = np.empty(C), np.empty(C), np.empty(C), np.empty(C)

    for t in range(steps):
        history, now = beliefs[t * M :], beliefs[t * M + span :]
        for cell in range(span if fresh[t] else 0):
            history[cell] = 0.0
        for c in range(C):
            prior[c], incoming[c] = history[causes[c]], 0.0
        for e in range(E):
            parents[e] = prior[cause_of[e]]
        predict(edges, base[t], work)

        total = 0.0
        for i in range(M):
            local[i] = evidence(z[t, i], p[t, i])
            marginal[i] = marginal_likelihood(local[i], odds[i])
            total += log(marginal[i] * (p[t, i] if z[t, i] else 2 - p[t, i]))
        for i in range(M if len(predicted) else 0):
            predicted[t, i] = odds[i] / (1 + odds[i])

        # This step's record also updates the parents, which makes their children dependent.
        parent_likelihoods(edges, local, work)
        for e in range(E):
            fetched[e] = marginal[targets[e]]
        for e in range(E):
            total += log(off[e] / fetched[e])
            ratios[e] = on[e] / off[e]
            messages[e] = log(ratios[e])
        for e in range(E):
            incoming[cause_of[e]] += messages[e]
        for c in range(C):
            factor = exp_within(incoming[c], LARGEST_EVIDENCE)
            together = log(prior[c] * factor + complement(prior[c]))
            together += max(incoming[c] - LARGEST_EVIDENCE, 0.0)  # what the clamp cut off
            total += together if 0 < prior[c] < 1 else prior[c] * incoming[c]
            revised[c], factors[c] = revise(prior[c], factor), factor
        for c in range(C):
            history[causes[c]] = revised[c]
        log_likelihood[t] = total

        # Predict again, with each parent updated by the messages of its other children.
        for e in range(E):
            fetched[e] = factors[cause_of[e]]
        for e in range(E):
            parents[e] = revise(parents[e], fetched[e] / ratios[e])
        predict(edges, base[t], work)
        for i in range(M):
            now[i] = revise(local[i], odds[i])
        for i in range(M if len(predicted) else 0):
            filtered[t, i] = now[i]


@compiled
def smooth_stretch(
    edges: Edges, lags: int, stretch: Stretch, skip: int, smoothed: np.ndarray
) -> None:
    """Belief propagation. `smoothed` gets the steps after the first `skip`, as many as it holds.

    Sweeps go backwards and forwards in turn, and visit only the steps near one that changed.
    """
    z, p, base, fresh = stretch
    work = workspace(z.shape[1], len(edges.targets))
    odds, parents, on, off = work.odds, work.parents, work.on, work.off
    sources, (steps, M), E = edges.sources, z.shape, len(parents)
    # Of each cell: its chance given the past and its own record, and the log-odds its children add.
    forward, backward = np.zeros((lags + steps) * M), np.zeros((lags + steps) * M)
    messages, local = np.zeros((steps, E)), np.empty((steps, M))
    ahead, incoming = np.empty(M), np.empty(E)
    stale, ages = np.empty(steps, np.bool_), np.empty(steps, np.int64)
    for t in range(steps):
        stale[t], ages[t] = True, 0 if t == 0 or fresh[t] else ages[t - 1] + 1
        now = forward[(t + lags) * M :]
        for i in range(M):
            local[t, i] = evidence(z[t, i], p[t, i])
            now[i] = revise(local[t, i], exp_within(base[t, i], LARGEST_EVIDENCE))

    for sweep in range(MAX_SWEEPS):
        damping = 0.0 if sweep < UNDAMPED_SWEEPS else DAMPING  # prevents oscillation
        for position in range(steps):
            t = position if sweep % 2 else steps - 1 - position
            if not stale[t]:
                continue
            history, history_incoming = forward[t * M :], backward[t * M :]
            now, now_incoming = forward[(t + lags) * M :], backward[(t + lags) * M :]
            trial_start, sent = (lags - ages[t]) * M, messages[t]

            # The cavity distribution: each parent's belief without this edge's own message.
            for e in range(E):
                parents[e], incoming[e] = history[sources[e]], history_incoming[sources[e]]
            for e in range(E):
                parent = revise(parents[e], exp_within(incoming[e] - sent[e], LARGEST_EVIDENCE))
                parents[e] = parent if sources[e] >= trial_start else 0.0
            predict(edges, base[t], work)

            moved_ahead = moved_behind = 0
            for i in range(M):
                factor = exp_within(now_incoming[i], LARGEST_EVIDENCE)
                ahead[i] = revise(local[t, i], factor)
                before, now[i] = now[i], revise(local[t, i], odds[i])
                moved_ahead += abs(revise(now[i], factor) - revise(before, factor)) > TOLERANCE

            parent_likelihoods(edges, ahead, work)
            for e in range(E):
                ratio = on[e] / off[e]
                change = (log(ratio) - sent[e]) * (1 - damping)
                incoming[e] = change if sources[e] >= trial_start else 0.0
                sent[e] += incoming[e]
                belief = revise(parents[e], ratio)
                moved_behind += abs(change) * belief * (1 - belief) > TOLERANCE
            for e in range(E):
                history_incoming[sources[e]] += incoming[e]

            # A new belief affects the children; a new message, the parents and their children.
            stale[t] = False
            if moved_ahead:
                stale[t + 1 : t + lags + 1] = True
            if moved_behind:
                stale[max(t - lags, 0) : t + lags] = True

    for t in range(len(smoothed)):
        now, now_incoming = forward[(skip + t + lags) * M :], backward[(skip + t + lags) * M :]
        for i in range(M):
            smoothed[t, i] = revise(now[i], exp_within(now_incoming[i], LARGEST_EVIDENCE))
