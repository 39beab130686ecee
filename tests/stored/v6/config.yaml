version: 1
report: false
data:
  path: log.csv
  time: day
  node: area
  bin_width: 1d
  validation: 20
  unwatched:
    '007': [['2020-03-01', '2020-03-10']]
model:
  p: 0.8
  lags: 2
  calendar: season
  background: auto
  missing: events
