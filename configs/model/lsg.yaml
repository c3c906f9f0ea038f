# Upskilling of coarse flood events: depth and extent together, with memory of the event's past.
name: lsg
method: lsg
targets: [depth, extent]  # what is learned: either, or both
wet_depth: 0.03  # metres; shallower cells are dry
weights: root_area  # of each cell in the patterns: root_area, area or none
components: 40  # the most patterns per target
significant_only: false  # keep only the patterns that pass North's test and Kaiser's rule
inputs: memory  # memory: the coarse event so far; surface: its water surface on the fine terrain
gp: shared  # shared: one kernel for all patterns; per_component: one each, moving inducing points
inducing: 400  # inducing points; raised to 2% of the snapshots, up to 1024
steps: 30  # of L-BFGS
