version: 1
report: false
data:
  path: cases.csv
  time: date
  exclude: total
model:
  family: counts
  p: 0.5
  delays: {mean: 1.2, sd: 0.4}
