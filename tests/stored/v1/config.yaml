# pytorch_lightning==2.6.6
seed_everything: false
trainer:
  accelerator: cpu
  strategy: auto
  devices: 1
  num_nodes: 1
  fast_dev_run: false
  max_epochs: -1
  max_steps: -1
  overfit_batches: 0.0
  check_val_every_n_epoch: 1
  num_sanity_val_steps: 0
  log_every_n_steps: 1
  enable_model_summary: false
  accumulate_grad_batches: 1
  inference_mode: true
  use_distributed_sampler: false
  detect_anomaly: false
  barebones: false
  sync_batchnorm: false
  reload_dataloaders_every_n_epochs: 0
  enable_autolog_hparams: true
model:
  p: 0.8
  q: exact
  lags: 2
  penalty: auto
  lam: auto
  radius: auto
  strictness: 1.0
  calendar: season
  self_edges: true
  tolerance: 1.0e-06
  max_passes: 300
data:
  path: log.csv
  seed: 0
  validation: 20
  batch_size: 1
  num_workers: 0
  time: day
  node: area
  bin_width: 1d
  unwatched:
    '007':
    - - '2020-03-01'
      - '2020-03-10'
  max_steps: 200000000
version: 1
report: false
