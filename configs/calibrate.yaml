defaults:
  - common
  - observed
  - sampler: smc
  - discrepancy: auto
  - _self_

emulator: null  # the folder that 'torchcal train' wrote, for observations that name none
observation: ???  # a file, a number, or a list such as [marks.csv,{file:image.tif,error_rate:0.05}]
fixed: null  # parameters whose values are known, such as {discharge:19.7}
priors: null  # in place of the study's, such as {width:{kind:normal,mean:1,sd:0.02},n:[0.02,0.05]}
prior: null  # the folder of an earlier posterior to start from
likelihood: auto  # local or reduced; auto is the one that the emulator's model names
kernel: null  # as given to 'torchcal train', for an emulator with a kernel of your own
features: null  # the same for a network of your own
out: outputs/posterior
