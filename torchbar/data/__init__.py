"""From `Events` to what a model sees: covariates and windows of time."""
