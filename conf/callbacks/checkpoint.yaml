# @package vae.fit
# Keep the epoch of each fit that has the least val/loss. load_vae(path, like=...) reads these files.
callbacks:
  - _target_: pytorch_lightning.callbacks.ModelCheckpoint
    monitor: val/loss
    dirpath: ${hydra:runtime.output_dir}/checkpoints
