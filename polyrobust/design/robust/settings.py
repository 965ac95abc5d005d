"""This module holds the tolerances, step factors and budgets of the robust search.

The values were found by trial on the benchmark plants. They change how quickly and how far the
search gets. They never change whether its answer is right, since every answer is verified.
"""

import math

# The search aims this far inside the spec, so that a proof has slack.
POLE_MARGIN = 2e-3  # as a fraction of the decay rate, the damping angle or the frequency
MAX_RADIUS_MARGIN = 2e-4  # the most that this margin may be, in log radius
MIN_RADIUS_MARGIN = 1e-9  # always added to it, which keeps the poles off the unit circle
SENSITIVITY_MARGIN = 1e-2  # as a fraction of each limit on a sensitivity
PERFORMANCE_MARGIN = 1.8e-3  # the same for a performance objective, where each 0.1% counts
SLACK_FRACTION = 0.4  # the part of that margin which a step may use up between the grid's points
NOISE_GAIN_MARGIN = 3e-3  # as a fraction of the limit on the noise gain

# These set the points on a boundary at which the half-planes are imposed.
BASE_POINTS = 70  # points on every boundary
POINTS_PER_POLE = 9  # further points for each closed-loop pole
CHECK_REFINEMENT = 4  # a step is checked on a grid that is this many times finer
WIDE_SECTOR = 2.0  # radians; a point of the fine grid whose values span more gets a half-plane
PHASE_OFFSETS = (0, 0.25, -0.25, 0.7, -0.7, 1.6, -1.6)  # radians, around a sensitivity's own phase

# These shape one step.
# In each try, a frequency is imposed where the sensitivity is over this fraction of its limit.
ACTIVE_FRACTIONS = (0.45, 0.98, 0.98, 0.98)
# A pole that is nearer to a boundary than this fraction of its distance from 1 is pushed inward.
POLE_CLEARANCE = 0.05
SENSITIVITY_DEPTH = 0.02  # how deep inside its half-planes a centred step puts each sensitivity
MARGIN_SPENT = 0.7  # the fraction of each present margin that one descent step may use up

# These choose the starting points.
MAX_START_GAP = 0.6  # the farthest from z = 1 that the first start puts its poles
REFLECTION_DEPTH = 1.5  # a low-gain start moves poles to this multiple of the least decay rate
MIN_START_RADIUS = 0.05  # the least radius from which a continuation starts
START_MARGIN = 0.1  # a start's first radius lies this fraction of the poles' spacing beyond them
START_DOUBLINGS = 16  # how often that margin is doubled, until the circle holds the whole hull
ENTRY_MARGIN = 0.02  # the other bounds come into force this fraction beyond the loop's values
ENTRY_DOUBLINGS = 8  # how often that margin is doubled, until the iterate is feasible
# These are the loosest levels at which a bound can be in force: in radians, and per sample.
ENTRY_CEILINGS = {"angle": math.pi / 2, "frequency": 50.0}

# These govern the continuation, which moves the boundaries to the spec.
FIRST_STEP = 0.2  # as a fraction of the distance that is left
STEP_GROWTH = 1.6  # the factor on the step after one that worked
STEP_CUT = 3  # the divisor of the step after one that failed
STABILISING_MIN_STEP = 2e-4  # a shorter step ends the continuation of the radius alone
STABILISING_STEPS = 150  # the most steps of that continuation
TIGHTENING_MIN_STEP = 3e-3  # a shorter step ends the continuation of all the bounds together
TIGHTENING_STEPS = 120  # the most steps of that continuation
TIGHTENING_ROUNDS = 3  # after each, a radius that is tighter than the spec's is relaxed
RADIUS_RELIEF = 4  # the divisor of the decay rate in that relaxation
STABILISING_DIVISOR = 20  # before the other bounds enter, the decay rate need reach only 1 / this
DEFAULT_RATE_TRIES = 3  # how many falling decay rates are tried where the spec sets none

# These govern the objective "speed", which shrinks the radius.
FIRST_SHRINK = 0.5  # the first step, as a fraction of the decay rate
LEAST_FIRST_SHRINK = 50  # the first step is at least the plant's rate divided by this
SHRINK_GROWTH = 1.5  # the factor on the step after one that worked
MAX_SHRINK = 0.5  # the longest step, in log radius
SHRINK_BUDGET = 4  # the number of steps is this over the square root of the tolerance
MIN_RADIUS = 1e-3  # a radius that is as good as deadbeat

# These govern the Levenberg-Marquardt descent on the other objectives.
DESCENT_STEPS = 120  # the most steps of one descent
STALLED_STEPS = 3  # so many steps in a row that gain less than the tolerance end the descent
MIN_DAMPING = 1e-6  # the damping is never cut below this
MAX_DAMPING = 1e5  # the descent gives up above this
DAMPING_CUT = 4  # the divisor of the damping after a step that lowered the cost
DAMPING_GROWTH = 8  # the factor on the damping after a step that did not
NEGLIGIBLE_COST = 1e-12  # the descent ends at this fraction of its first cost

# These govern the performance objectives.
# The worst case is smoothed to a p-norm. Each stage has its p, and a weight on excess noise gain.
SMOOTHING_STAGES = ((12, 30), (60, 300), (300, 3000))
PERFORMANCE_RATE_DIVISOR = 100  # replaces RATE_DIVISOR, since these costs penalise slow poles
MAX_FILTER_POLE = 0.9999  # the slowest pole of a PID's derivative filter

# These govern the multistart.
# Each stage has a tolerance, and optimises this many of the best starts so far (None for all).
MULTISTART_STAGES = ((3e-2, None), (3e-3, 2), (4e-4, 1))
COSTLY_DEGREE = 100  # above this degree of the closed loop, few starts are optimised
COSTLY_STARTS = 3  # how many are optimised then
AGREEMENT = 0.03  # two costs within this fraction are the same optimum
ROUGH_STARTS = 3  # so many feasible starts suffice where the result only starts the tuning
FALLBACKS = 10  # if the best iterate fails verification, try those 1, 3, 7, ... steps earlier

# These govern the working set of a family.
ALL_VERTICES = 64  # up to this many are taken at once; of more, half as many that lie far apart
MISSES_PER_BOUND = 6  # the most vertices outside one bound that join the working set in a round
