"""What a network stores about the steps that it was fitted to: everything but the events."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..background.cells import common_start, times_in_trial
from ..background.model import Background
from ..checks import InputError, listing
from ..data.covariates import Covariates
from ..data.recording import Recording
from ..data.windows import Observations
from ..events import Events, bins_at
from ..support.clock import DAY, Clock

TWO_YEARS = 2 * 364 * DAY
TRIAL_SEGMENTS = 64  # a trial is cut into at most so many, each with its own seasonal factor


@dataclass(frozen=True, eq=False)
class Timeline:
    span: Events  # with no cells
    recording: Recording
    covariates: Covariates
    multiplicity: np.ndarray  # see `events_a_cell`
    background: Background | None

    @classmethod
    def of(
        cls, seen: Observations, multiplicity: np.ndarray, background: Background | None
    ) -> "Timeline":
        events = seen.events
        no_cells = np.zeros(0, np.int64)
        span = Events(no_cells, len(events), [*events.nodes], events.origins, clock=events.clock)
        return cls(span, seen.recording, seen.covariates, multiplicity, background)

    def of_nodes(self, nodes: list[str]) -> "Timeline | None":
        """For a network whose nodes were since renamed, reordered or subsetted."""
        known, size = self.span.nodes, len(self.span.nodes)
        if self.background and self.background.levels.shape[1] != size:
            raise InputError("The stored background is damaged: its number of nodes is wrong.")
        if nodes == known or (len(nodes) == size and set(nodes) != set(known)):
            return self
        if unknown := [node for node in nodes if node not in known]:
            if not self.background:
                return None
            raise InputError(
                f"The network was fitted without {listing(unknown)}, so it knows nothing of their "
                "baselines. Keep the fitted names, or use BARProcess.from_parameters(A, nu)."
            )
        chosen = np.array([known.index(node) for node in nodes])
        return replace(
            self,
            span=replace(self.span, nodes=nodes),
            recording=replace(self.recording, p=self.recording.p[:, chosen]),
            multiplicity=self.multiplicity[chosen],
            background=self.background and self.background.of_nodes(chosen),
        )

    def offsets(self, effects: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """What the covariates and the background add at these steps, `(steps, M)`."""
        total = np.zeros((len(steps), len(self.span.nodes)))
        if self.covariates.names:
            total += self.covariates.at(self.span, steps) @ effects.T
        return total if self.background is None else total + self.background.at(steps)

    def response(self, events: Events) -> np.ndarray | None:
        """What the background adds to every trial, for the steps of other events."""
        if not (self.background and self.background.grain):
            return None
        return self.background.response_at(self._within_trials(events))

    def _within_trials(self, events: Events) -> np.ndarray:
        start = common_start(self.span) if events.clock == self.span.clock else None
        return times_in_trial(events, np.arange(len(events)), start)

    def year(self) -> float | None:
        """In steps. With no dates, the longest cycle is taken for it."""
        cycles: Any = self.background.frequencies if self.background else []
        longest = 2 * np.pi / min(cycles) if len(cycles) else None
        return (self.span.clock and self.span.clock.year) or longest

    def _angles(self, events: Events) -> np.ndarray:
        """Each cycle's phase, `(T, cycles)`. Events with no clock start where the fit did."""
        from ..background.cycles import times_at  # it loads SciPy

        ours, theirs = self.span.clock, events.clock
        times = times_at(events, np.arange(len(events)))
        if ours and theirs and ours.dated == theirs.dated:
            times = times + ours.bin_of(theirs.origin + theirs.width / 2)
        elif ours and not theirs:
            times = times + self.span.origins[0, 1]
        return np.outer(times, self.background.frequencies if self.background else [])

    def cycles(self, events: Events) -> np.ndarray | None:
        """What the background's cycles add at the steps of other events."""
        if not (self.background and self.background.amplitudes.any()):
            return None
        return (np.exp(1j * self._angles(events)) @ self.background.amplitudes).real

    def season(self, events: Events) -> tuple[Any, list[int]]:
        """A sparse design matrix and its block sizes: sinusoids, weeks, segments of a trial."""
        from scipy import sparse

        from ..background.response import FEWEST_TRIALS

        angles, clock = self._angles(events), self.span.clock
        weeks = sparse.csr_array((len(events), 0))
        if clock and clock.dated and not clock.monthly and len(self.span) * clock.width > TWO_YEARS:
            bins = bins_at(events, np.arange(len(events)))
            if events.clock and events.clock.dated:
                days = events.clock.starts(bins).astype("datetime64[D]")
            else:
                days = clock.starts(bins + self.span.origins[0, 1]).astype("datetime64[D]")
            week = ((days - days.astype("datetime64[Y]")).astype(int) // 7).clip(max=51)
            weeks = sparse.eye_array(52, format="csr")[week]
        waves = sparse.csr_array(np.c_[np.cos(angles), np.sin(angles)])
        parts = [waves, weeks, sparse.csr_array((len(events), 0))]
        if len(firsts := self.span.origins[:, 0]) >= FEWEST_TRIALS:
            grain = -(-np.diff(firsts, append=len(self.span)).max() // TRIAL_SEGMENTS)
            segments = (self._within_trials(events) // grain).clip(0, TRIAL_SEGMENTS)
            parts[2] = sparse.eye_array(TRIAL_SEGMENTS + 1, TRIAL_SEGMENTS, format="csr")[segments]
        return sparse.hstack(parts, "csr"), [part.shape[1] for part in parts]

    def to_archive(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        clock, p = self.span.clock, self.recording.p
        facts = {
            "num_steps": len(self.span),
            "clock": clock and clock.to_json(),
            "missing": self.recording.missing,
        }
        arrays = {
            "trials": self.span.origins,
            "periods": self.recording.starts,
            "p_by_period": p[:, :1] if (p == p[:, :1]).all() else p,
            "given_covariates": self.covariates.given,
            "multiplicity": self.multiplicity,
        }
        parts = {} if self.background is None else vars(self.background)
        return facts, arrays | {f"background_{k}": v for k, v in parts.items() if v is not None}

    @classmethod
    def from_archive(
        cls, facts: dict[str, Any], arrays: dict[str, np.ndarray], network: dict[str, Any]
    ) -> "Timeline":
        """Takes its own arrays out of `arrays`."""
        nodes, background = network["nodes"], None
        span = Events(np.zeros(0, np.int64), facts["num_steps"], nodes, arrays.pop("trials"))
        starts = arrays.pop("periods")
        p = np.broadcast_to(arrays.pop("p_by_period"), (len(starts), len(nodes)))
        if stored := [name for name in arrays if name.startswith("background_")]:
            parts: Any = {name.removeprefix("background_"): arrays.pop(name) for name in stored}
            background = Background(**parts)
        return cls(
            replace(span, clock=facts["clock"] and Clock.from_json(facts["clock"])),
            Recording(starts, p, facts["missing"]),
            Covariates(network["covariates"], arrays.pop("given_covariates"), network["calendar"]),
            arrays.pop("multiplicity"),
            background,
        )
