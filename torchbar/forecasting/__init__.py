"""What was missed and what happens next: filters, predictors, paths, nowcasts and backtests."""
