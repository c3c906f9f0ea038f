# Roth et al. (2022) with the finest level's log noise variance as a GP.
defaults:
  - scalar
  - _self_

name: heteroscedastic
noise: varying
