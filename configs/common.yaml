defaults:
  - override /hydra/job_logging: none
  - override /hydra/hydra_logging: none
  - _self_

seed: 0
device: auto

# Commands write to `out` themselves, atomically; Hydra keeps only a sweep's own records there.
hydra:
  output_subdir: null
  job:
    chdir: false
  run:
    dir: .
  sweep:
    dir: ${out}
    subdir: .
