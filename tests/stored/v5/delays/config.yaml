version: 1
report: false
data:
  path: spikes.csv
  time: ms
  node: cell
  bin_width: 1
model:
  p: 0.8
  lags: 8
  lag_basis: auto
