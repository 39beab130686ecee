# The simulation and the estimator of Mark, Raskutti and Willett.
version: 1
data:
  simulate:
    nodes: 50
    steps: 2500
    edges: 50
    weights: [-1.0, 1.0]
    nu: 0.0
  thin: 0.75
  validation: 500  # leaves T = 2,000 to fit
model:
  p: 0.75
  background: null
  q: 2
  penalty: l1
  lam: 0.01677  # 0.75 / sqrt(T)
  radius: 5.0  # the paper's own rows leave the unit ball
