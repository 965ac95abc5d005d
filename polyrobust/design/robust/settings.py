"""Every tolerance, step factor and budget of the robust search.

The values were found by trial on the benchmark plants. They change how quickly and how far the
search gets. They never change whether its answer is right, since every answer is verified.
"""

import math

# How far inside the spec the search aims, so that a proof has room.
POLE_MARGIN = 2e-3  # as a share of the decay rate, the damping angle or the frequency
MAX_RADIUS_MARGIN = 2e-4  # in log radius: the most that this margin may cost
MIN_RADIUS_MARGIN = 1e-9  # and the least, which keeps the poles off the unit circle
SENSITIVITY_MARGIN = 1e-2  # as a share of each limit
SLACK_SHARE = 0.4  # of that margin, what a step may use up between the grid's points
CLOSE_MARGIN = 1.8e-3  # takes its place where the objective is performance, and each 0.1% counts
FINAL_MARGIN = 3e-3  # the same for the noise gain

# The points on a boundary at which the half-planes are imposed.
BASE_POINTS = 70
POINTS_PER_POLE = 9
CHECK_REFINEMENT = 4  # a step is checked on a grid that is this many times finer
WIDE_SECTOR = 2.0  # radians; a point of the fine grid whose values span more gets a half-plane
PHASE_OFFSETS = (0, 0.25, -0.25, 0.7, -0.7, 1.6, -1.6)  # radians, around a sensitivity's own phase

# One step.
ACTIVE_SHARES = (0.45, 0.98, 0.98, 0.98)  # for each try: nearer its limit, a frequency is imposed
POLE_CLEARANCE = 0.05  # a pole nearer a boundary than this share of its distance from 1 is pushed
SENSITIVITY_DEPTH = 0.02  # how deep inside its half-planes a centred step puts each sensitivity
MARGIN_SPENT = 0.7  # the share of each present margin that one descent step may use up

# Starting points.
MAX_START_GAP = 0.6  # the farthest from z = 1 that the first start puts its poles
REFLECTION_DEPTH = 1.5  # a gentle start moves poles to this multiple of the least decay
MIN_START_RADIUS = 0.05
START_MARGIN = 0.1  # a start's first radius lies this share of the poles' spacing beyond them
START_DOUBLINGS = 16  # of that margin, until the circle holds the whole hull
ENTRY_MARGIN = 0.02  # the other bounds come into force this share beyond where the loop stands
ENTRY_DOUBLINGS = 8
ENTRY_CEILINGS = {"angle": math.pi / 2, "frequency": 50.0}  # radians, and per sample

# Continuation: moving the boundaries to the spec.
FIRST_STEP = 0.2  # as a share of the distance that is left
STEP_GROWTH = 1.6  # after a step that worked
STEP_CUT = 3  # after one that did not
STABILISING_MIN_STEP, STABILISING_STEPS = 2e-4, 150
TIGHTENING_MIN_STEP, TIGHTENING_STEPS = 3e-3, 120
TIGHTENING_ROUNDS = 3  # after each, a radius that is tighter than the spec's gives way
RADIUS_RELIEF = 4  # by this factor in decay rate
STABILISING_SHARE = 20  # before other bounds enter, the decay rate need reach only 1 / this
DEFAULT_RATE_TRIES = 3  # where that is out of reach, it keeps as much of the rate that it reached

# "speed": shrinking the radius.
FIRST_SHRINK = 0.5  # as a share of the decay rate
LEAST_FIRST_SHRINK = 50  # or, if that is more, 1 / this of the plant's rate
SHRINK_GROWTH = 1.5
MAX_SHRINK = 0.5  # in log radius
SHRINK_BUDGET = 4  # the number of steps is this over the square root of the tolerance
MIN_RADIUS = 1e-3  # as good as deadbeat

# The other objectives: Levenberg-Marquardt descent.
DESCENT_STEPS = 120
STALLED_STEPS = 3  # in a row that gain less than the tolerance end the descent
DAMPING_RANGE = (1e-6, 1e5)  # the descent gives up above this range
DAMPING_CUT, DAMPING_GROWTH = 4, 8  # after a step that lowered the cost, and one that did not
NEGLIGIBLE_COST = 1e-12  # as a share of the first

# Performance. The worst case is a p-norm, and each stage has its p and a weight on excess noise.
STAGES = ((12, 30), (60, 300), (300, 3000))
PERFORMANCE_RATE_DIVISOR = 100  # in place of RATE_DIVISOR: these costs dislike slow poles
MAX_FILTER_POLE = 0.9999

# The starts race in heats. Each heat has a tolerance, and takes this many of the best so far.
HEATS = ((3e-2, None), (3e-3, 2), (4e-4, 1))
COSTLY_DEGREE, COSTLY_RUNNERS = 100, 3  # of the closed loop; above it, only so many enter
AGREEMENT = 0.03  # two costs within this share are one optimum
ROUGH_STARTS = 3  # that meet the spec, where the result is only a start for the tuning
FALLBACKS = 10  # if the winner fails verification: its iterates 1, 3, 7, ... steps earlier

# Families.
ALL_VERTICES = 64  # up to this many are taken at once; of more, half as many that lie far apart
MISSES_PER_BOUND = 6  # members outside a bound that join the design in one round
