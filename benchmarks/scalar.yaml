defaults:
  - model: scalar
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none
  - _self_

levels: [coarse, fine]
fine: 40  # runs; the paper has 200
coarse: 160  # the paper has 800
thinned: 16  # posterior draws that are run through the fine simulator, for each event
discharges: [400, 370]  # m3/s: the calibration event, then another
seed: 0
out: outputs/scalar

hydra:
  mode: MULTIRUN
  searchpath: ["file://${torchcal_configs:}"]
  sweep:
    dir: ${out}
  sweeper:
    params:
      model: scalar,heteroscedastic,default
      levels: "[coarse,fine],[fine],[coarse]"
