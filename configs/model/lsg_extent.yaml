# Fraehr et al. (2023): LSG-EXT (Weighted). It predicts wet or dry, and no depth.
defaults:
  - lsg_weighted
  - _self_

name: lsg_extent
method: lsg
targets: [extent]
