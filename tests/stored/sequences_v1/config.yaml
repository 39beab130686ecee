
version: 1
data: {path: log.csv, time: t, node: who, unit: 1, window: 4, history: 2, batch_size: 4}
model:
  class_path: training.gradient.SequenceModule
  init_args:
    p: 0.8
    particles: 4
    reach: 2.0
    module: {class_path: torchbar.RecurrentProcess, init_args: {hidden: 4}}
trainer: {max_epochs: 2, enable_progress_bar: false}
report: false
