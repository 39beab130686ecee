# A model in event time, on a simulation in which each edge has its own delay and 40% goes missing.
# For your own file: --data.simulate null --data.thin null --data.path FILE --model.p P
# For a recurrent model, which needs no reach: --model.module torchbar.RecurrentProcess
version: 1
data:
  simulate:
    nodes: 5
    edges: 6
    reach: 5.0
    sequences: 300
    duration: 100.0
  thin: 0.6
  validation: 0.2
  batch_size: 16
model:
  class_path: training.gradient.SequenceModule
  init_args:
    p: 0.6
    module:
      class_path: torchbar.KernelProcess
      init_args: {reach: 5.0}
trainer:
  max_epochs: 40
  callbacks:
    - class_path: pytorch_lightning.callbacks.EarlyStopping
      init_args: {monitor: loss/validation, patience: 5}
