version: 1
report: false
data: {path: ../log.csv, time: day, node: area, bin_width: 1d, validation: 0.2, window: 20, batch_size: 8}
model:
  class_path: training.gradient.GradientModule
  init_args:
    p: 1.0
    missing: cells
    loss: particles
    module: {class_path: stored_model.Scaled, init_args: {scale: 3.0}}
    scheduler: {class_path: CosineAnnealingLR, init_args: {T_max: 4}}
trainer:
  max_epochs: 4
  enable_progress_bar: false
  callbacks:
    - {class_path: EarlyStopping, init_args: {monitor: loss/validation}}
