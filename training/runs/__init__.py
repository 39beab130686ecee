"""What every run has, whichever way it is fitted: a config, data, a folder and checkpoints."""
