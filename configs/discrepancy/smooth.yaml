name: smooth
sd: null  # its expected size in the output's units; by default half the runs' spread
length: null  # its shortest correlation length in map or time units; by default one cell or step
