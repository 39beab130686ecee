version: 1
report: false
data:
  path: cases.csv
  time: week
model:
  family: counts
  p: 0.5
  neighbours: [[Alder, Birch]]
