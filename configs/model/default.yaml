name: default
method: gp
