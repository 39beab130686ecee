# The simulation and the objective of paper.yaml, by projected gradient steps.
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
  window: 100
  batch_size: 10
model:
  class_path: training.gradient.GradientModule
  init_args:
    p: 0.75
    q: 2
    lam: 0.01677  # 0.75 / sqrt(T)
    radius: 5.0
    optimizer:
      class_path: torch.optim.Adam
      init_args: {lr: 0.05}
    scheduler:
      class_path: torch.optim.lr_scheduler.CosineAnnealingLR
      init_args: {T_max: 100}
trainer:
  max_epochs: 100
