# The paper's algorithm on a simulation: minibatches, Adam, then a threshold and a projection.
version: 1
data:
  simulate:
    nodes: 12
    steps: 20000
    edges: 14
    weights: [0.8, 2.0]
    nu: -2.5
  thin: 0.7
  validation: 0.2
  window: 100
  batch_size: 20
model:
  class_path: training.gradient.GradientModule
  init_args:
    p: 0.7
    lam: 0.002
    radius: 5.0
    optimizer:
      class_path: torch.optim.Adam
      init_args: {lr: 0.05}
    scheduler:
      class_path: torch.optim.lr_scheduler.CosineAnnealingLR
      init_args: {T_max: 60}
trainer:
  max_epochs: 60
