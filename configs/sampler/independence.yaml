name: independence
chains: 4
warmup: 1000
draws: 25000  # in each chain
