"""Rosinova and Hypiusova published these controllers for the rig. The signs are converted."""

import numpy as np

from polyrobust import PID
from statespace_bridge.controllers.state_feedback import StateFeedback
from statespace_bridge.maglev.rig import DT, OUTPUT

# The gains on the position, the velocity, the current and the summed error, for u = +K x. They are
# as printed in Table 1 of the 2019 paper and Table 6 of the 2021 one.
_GAINS = {
    "2019 unit circle": (106.7, 2.47, -0.617, 0.3527),
    "2019 ellipse 87": (952.4, 9.75, -0.653, 26.88),
    "2019 angle-ellipse 70": (134.2, 2.55, -0.275, 1.222),
    "2019 angle-ellipse 60": (154.7, 2.93, -0.317, 1.420),
    "2019 angle-ellipse 50": (190.7, 3.56, -0.368, 1.831),
    "2021 unit circle": (106.7382, 2.4693, -0.6172, 0.3527),
    "2021 ellipse 87": (952.3722, 9.7547, -0.6533, 26.8816),
    "2021 angle-ellipse 70, 0.83": (91.5534, 1.9303, -0.2448, 0.5237),
    "2021 angle-ellipse 60, 0.7": (110.4822, 2.3323, -0.3093, 0.6308),
    "2021 angle-ellipse 60, 0.83": (96.5089, 2.0400, -0.2677, 0.5406),
}
# The gains kp, ki and kd, acting on y - w. They are as printed in Table 7 of the 2021 paper.
_PIDS = {
    "2021 PID, PM 45, GM 5": (33.2660, 61.0400, 4.5320),
    "2021 PID, GM 5": (33.3380, 69.0000, 4.0220),
    "2021 PID, PM 40": (58.1155, 141.3250, 5.8074),
}


def published_gains() -> dict[str, StateFeedback]:
    """Return the published state feedbacks with integral action.

    They come from Table 1 of [1]_ and Table 6 of [2]_, and run at a period of 1 ms. The papers
    write ``u = +K x``, so the gains here have the opposite sign.

    Returns
    -------
    dict of str to StateFeedback
        The controllers, named by the paper's year and the pole region. Each has gains on the
        position, the velocity, the current and the summed error of the position.

    See Also
    --------
    published_pids : Return the PIDs that they were compared with.

    References
    ----------
    .. [1] D. Rosinova and M. Hypiusova, "LMI pole regions for a robust discrete-time pole
       placement controller design", 2019.
    .. [2] M. Hypiusova and D. Rosinova, "Discrete-time pole-region robust controller for magnetic
       levitation plant", 2021.

    Examples
    --------
    >>> from statespace_bridge import maglev
    >>> maglev.published_gains()["2019 ellipse 87"].K.tolist()
    [[-952.4, -9.75, 0.653, -26.88]]
    """
    return {name: StateFeedback(-np.array(K), DT, integrated=OUTPUT) for name, K in _GAINS.items()}


def published_pids() -> dict[str, PID]:
    """Return the published continuous PIDs, which measure the position alone.

    They were designed by D-partition, and come from Table 7 of [1]_. The paper's PIDs act on
    ``y - w``, so the gains here have the opposite sign.

    Returns
    -------
    dict of str to PID
        The controllers, named by the phase margin (PM) and gain margin (GM) of their design.

    See Also
    --------
    published_gains : Return the published state feedbacks.

    References
    ----------
    .. [1] M. Hypiusova and D. Rosinova, "Discrete-time pole-region robust controller for magnetic
       levitation plant", 2021.

    Examples
    --------
    >>> from statespace_bridge import maglev
    >>> maglev.published_pids()["2021 PID, GM 5"].kp
    -33.338
    """
    return {name: PID(-kp, -ki, -kd) for name, (kp, ki, kd) in _PIDS.items()}
