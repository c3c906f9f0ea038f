defaults:
  - common
  - model: default
  - _self_

study: ???  # the study file
levels: null  # names of the levels to use, such as [10m]; all by default
skip_failed: false  # leave out missing or broken runs, naming them, instead of stopping
out: outputs/emulator  # the folder that other commands take as emulator=
