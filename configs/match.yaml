defaults:
  - common
  - observed
  - discrepancy: auto
  - _self_

cutoff: 3.0  # settings are ruled out above this implausibility, in sds
samples: 20000  # draws from the prior, on which the share that is left is measured
wave: 10  # fine runs to propose in what is left
study: null  # add those runs, and coarse ones in proportion, to this study's design tables
emulator: null  # the folder that 'torchcal train' wrote, for observations that name none
observation: ???  # a file, a number, or a list such as [marks.csv,{file:image.tif,error_rate:0.05}]
fixed: null  # parameters whose values are known, such as {discharge:19.7}
priors: null  # in place of the study's, such as {width:{kind:normal,mean:1,sd:0.02},n:[0.02,0.05]}
prior: null  # the folder of an earlier posterior to start from
kernel: null  # as given to 'torchcal train', for an emulator with a kernel of your own
features: null  # the same for a network of your own
out: outputs/match
