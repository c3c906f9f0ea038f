name: nuts
chains: 4
warmup: 150
draws: 350  # in each chain
