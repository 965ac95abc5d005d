"""Every tolerance, step factor and budget of the output-feedback search.

The values were found by trial. They change how quickly and how far the search gets. They never
change whether its answer is right, since every answer is verified.
"""

from typing import NamedTuple

# How far inside the spec the search aims. A point counts as inside if it keeps half of that.
MARGIN = 2e-3  # as a share of each limit, decay rate, damping angle or frequency
LEAST_DECAY = 1e-4  # where any stable loop will do: as a share of the plant's slowest rate
FASTEST = 1e3  # "speed" stops at this multiple of a continuous plant's fastest rate
NEAR_LIMIT = 0.93  # a peak under this share of its limit is read off the grid
WATCHED_POLES = 5  # the worst by each measure, on each plant
NOISE_BANDWIDTH = 10  # of "effort" in continuous time, as a multiple of the fastest rate
SLOWEST_FILTER = 1e-2  # of a PID, as a share of the plant's slowest rate

# One descent: runs of SLSQP, each from the best point so far and in its own scaling.
STEP = 0.3  # the change in any figure that a unit step in one unknown may make
STEP_CUT = 8  # after a run that gained nothing
FRUITLESS_RUNS = 3  # in a row end the descent
UNSTABLE = 50.0  # stands for the logarithm of a norm that does not exist


class SearchBudget(NamedTuple):
    """Of one descent. A run that gains less than `gain` is fruitless."""

    runs: int
    iterations: int
    gain: float


# The starts race in heats. Each takes so many of the best so far.
HEATS = (
    (None, SearchBudget(1, 15, 1e-2)),
    (3, SearchBudget(2, 30, 2e-3)),
    (1, SearchBudget(12, 50, 2e-4)),
)
REACHING = SearchBudget(6, 25, 1e-3)  # for meeting the spec
STARTS = 8  # that meet the spec
MAX_STARTS = 30  # that are tried, if none does
LARGE = 30  # states times plants; from there on, a third as many starts


STALLED = 0.02  # a norm that is this share over the Riccati solution's gets a note

# Families.
FIRST_PLANTS = 4  # up to this many are taken at once; of more, the search starts from one
