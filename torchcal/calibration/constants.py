"""Every tuned number that shapes a posterior or its maps, and why it has that value.

Numbers that only set the effort of a computation stand beside it.
"""

# The size expected of unknown noise and of model error, as a share of the runs' spread. Their
# prior is flat below that and has a long tail above, so it matters only for a few readings. At a
# fifth, the intervals from 25 marks of a wrong model were too narrow.
EXPECTED = 0.5
# A miss below this share of the runs' spread is never called suspect or novel, and is the noise
# assumed where readings are too few to show theirs.
SLIGHT = 0.2
# The share of the smooth error's variance that is spread evenly; the rest follows the levels'
# disagreement. Levels can agree and both be wrong, so neither part may be left out.
EVEN = 0.5
# So many of the smooth error's broadest modes may be larger than its detail suggests. A fit absorbs
# the first one or two, and the rest must show their size.
BROAD_MODES = 6
# The next error of the emulator is smooth, so it cannot average out over many readings. It counts
# as this many independent ones, which is also the number of runs whose errors are kept.
PATTERNS = 24
# Noise is cut off at the lower bound, so a value is read only this many sds above it.
CLEARANCE = 3
# The chance of calling any reading suspect when all are sound.
FALSE_ALARM = 0.01
# The water level that a shoreline shows is uncertain by this share of the runs' spread: once for
# the whole image, and once more for each of so many patches.
LEVEL_ERROR = 0.05
SHORE_PATCHES = 40
# Before any pixel is seen, an image's error rate is as if one of so many were wrong.
PIXELS_BEFORE = 20
# The rough errors are expected to have half the sd of the smooth one, within a factor of e.
ROUGH = 0.5
# The variance of model error grows with this power of a flood's size: between that of a random
# walk, whose increments are new, and that of an error in proportion, which is wholly known.
GROWTH = 1.5
