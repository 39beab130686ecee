"""The commands `fit`, `inspect` and `predict`, and the Lightning classes behind them."""
