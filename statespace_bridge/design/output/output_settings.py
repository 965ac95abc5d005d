"""This module holds the tolerances, step factors and budgets of the output-feedback search.

The values were found by trial. They change how quickly and how far the search gets. They never
change whether its answer is right, since every answer is verified.
"""

from polyrobust.design.minimax import DescentBudget

# The constraints and the objective. A point counts as feasible if it keeps half of each margin.
MARGIN = 2e-3  # the fraction of each limit, decay rate, damping angle or frequency to stay inside
MIN_DECAY = 1e-4  # the decay rate if any stable loop will do, over the plant's slowest rate
MAX_SPEED = 1e3  # "speed" stops at this multiple of a continuous plant's fastest rate
NEAR_LIMIT = 0.93  # a peak under this fraction of its limit is read off the grid
WATCHED_POLES = 5  # how many of the worst poles each bound constrains, on each plant
NOISE_BANDWIDTH = 10  # that of "effort" in continuous time, as a multiple of the fastest rate
SLOWEST_FILTER = 1e-2  # the least rate of a PID's filter, over the plant's slowest rate

# One descent is several runs of SLSQP, each from the best point so far and in its own scaling.
STEP = 0.3  # the change in any metric that a unit step in one unknown may make
UNSTABLE_PENALTY = 50.0  # stands for the logarithm of a norm that does not exist

# The multistart. Each stage optimises so many of the best points so far; None is all of them.
STAGES = (
    (None, DescentBudget(runs=1, iterations=15, min_decrease=1e-2)),
    (3, DescentBudget(runs=2, iterations=30, min_decrease=2e-3)),
    (1, DescentBudget(runs=12, iterations=50, min_decrease=2e-4)),
)
FEASIBILITY_BUDGET = DescentBudget(runs=6, iterations=25, min_decrease=1e-3)  # for phase 1
FEASIBLE_STARTS = 8  # how many feasible starts are wanted
MAX_STARTS = 30  # how many starts are tried, if none is feasible
LARGE_PROBLEM = 30  # from this product of states and plants on, a third as many starts are wanted

NOTED_GAP = 0.02  # a norm that is this fraction over the Riccati solution's gets a note

MAX_FIRST_PLANTS = 4  # a family of up to this many plants is taken whole; a larger one, from one
