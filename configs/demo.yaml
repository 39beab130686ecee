# A simulated network of which 70% of the events are recorded. Nothing to download.
version: 1
data:
  simulate:
    nodes: 12
    steps: 40000
    edges: 14
    weights: [0.8, 2.0]
    nu: -2.5
  thin: 0.7
  validation: 0.2
model:
  p: 0.7
