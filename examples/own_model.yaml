data:
  simulate: {nodes: 6, steps: 20000, weights: [1.5, 3.0], nu: -2.5}
  thin: 0.6
  validation: 0.2
  window: 20
model:
  class_path: training.gradient.GradientModule
  init_args:
    p: 0.6
    module:
      class_path: examples.own_model.Recurrent
      init_args: {hidden: 16}
    loss: particles
    warm_up: 3
    constrained: [cell.weight_ih]
    lam: 0.0001
trainer:
  max_epochs: 30
  callbacks:
    - class_path: EarlyStopping
      init_args: {monitor: loss/validation}
