defaults:
  - common
  - _self_

study: ???  # the study file; its design tables are written, or added to
runs: null  # runs that each level is to have, cheapest first, such as [200,50]; by default the study's
extend: null  # instead, runs to add to each level, such as [40,10]
method: lhs  # lhs (maximin Latin hypercubes; conditioned ones for shares) or sobol
suggest: null  # instead, add the runs that help a posterior most, for the cost of this many fine ones
emulator: null  # with suggest: the study's emulator
posterior: null  # with suggest: the folder that 'torchcal calibrate' wrote
kernel: null  # as given to 'torchcal train', for an emulator with a kernel of your own
features: null  # the same for a network of your own
out: outputs/design  # gets added.csv, the new settings
