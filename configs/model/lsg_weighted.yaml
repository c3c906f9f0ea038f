# Fraehr et al. (2023): LSG-WD (Weighted).
defaults:
  - lsg
  - _self_

name: lsg_weighted
method: lsg
targets: [depth]
weights: area
significant_only: true
inputs: surface
gp: per_component
inducing: 64
