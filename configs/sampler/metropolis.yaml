name: metropolis
chains: 4
warmup: 500
draws: 3000  # in each chain
