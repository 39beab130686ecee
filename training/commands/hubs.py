"""Quantiles in the format of forecast hubs, which date a bin by its last day."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from torchbar import Events, InputError
from torchbar.events import bins_at, labels_at
from torchbar.support.clock import DAY

LAST_HORIZON, FIRST_HORIZON = 3, -1  # FluSight's


@dataclass(frozen=True)
class Round:
    """`by_last_day` tells that the events' own dates are already those of their bins' ends."""

    events: Events
    by_last_day: bool
    reference_date: str | None

    def ends(self, count: int) -> list[str]:
        """Of the last bin of the events, and of so many after it."""
        steps, clock = len(self.events) - 1 + np.arange(count + 1), self.events.clock
        if self.by_last_day or not (
            clock and clock.dated and (clock.monthly or clock.width % DAY == 0)
        ):
            return labels_at(self.events, steps)
        days = clock.starts(bins_at(self.events, steps) + 1) - np.timedelta64(1, "us")
        return np.datetime_as_string(days, "D").tolist()

    def lead(self) -> int:
        """The bins from the last one of the events to that of horizon 0."""
        if self.reference_date is None:
            return 0
        if self.reference_date not in (ends := self.ends(100)):
            raise InputError(
                f"--reference_date must be the last day of a bin, from the data's last on: "
                f"{', '.join(ends[:3])} and so on; got {self.reference_date}. For weeks that end "
                "on Saturdays, fit with --data.bin_width 1w --data.weeks mmwr. For a past round, "
                "set --data.end."
            )
        return ends.index(self.reference_date)

    def table(self, quantiles: pl.DataFrame, target: str) -> pl.DataFrame:
        ends, lead = pl.Series(self.ends(quantiles["horizon"][-1] + self.lead())), self.lead()
        table = quantiles.select(
            reference_date=pl.lit(ends[lead]),
            target=pl.lit(target),
            horizon=pl.col("horizon") - lead,
            target_end_date=ends.gather(quantiles["horizon"]),
            location="node",
            output_type=pl.lit("quantile"),
            output_type_id="level",
            value=pl.col("value").cast(pl.Int64),
        )
        return table.filter(pl.col("horizon") >= FIRST_HORIZON)
