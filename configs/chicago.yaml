# Weekly homicides in the nine Chicago community areas that Mark, Raskutti and Willett studied.
# docs/paper.md says where to get the file. Pass it with --data.path.
version: 1
data:
  time: Date
  node: Community Area
  bin_width: 7d
  start: 2001-01-01
  end: 2018-08-06  # 918 weeks
  nodes: [23, 25, 29, 43, 49, 61, 67, 68, 69]
  validation: 318
  # Nearly every homicide is recorded, so the paper hides a quarter of them on purpose.
  # For data that is incomplete already, remove this line.
  thin: 0.75
model:
  p: 0.75
  missing: cells  # the paper hides whole weeks of an area
  background: null
  # On 600 weeks the default penalty often admits no edge, so this is a light l1 one.
  # Its edges are candidates: read their p-values. For your own data, remove these three lines and the two above.
  penalty: l1
  lam: 0.003
  radius: 5.0
