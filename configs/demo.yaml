defaults:
  - common
  - _self_

example: flood  # flood, flood4 (four parameters), catchment, events or inverse
out: outputs/demo
