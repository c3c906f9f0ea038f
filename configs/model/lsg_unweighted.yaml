# Fraehr et al. (2023): LSG-WD (Unweighted).
defaults:
  - lsg_weighted
  - _self_

name: lsg_unweighted
method: lsg
weights: none
