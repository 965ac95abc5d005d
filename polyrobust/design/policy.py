"""What every design method takes by default, and the one check of their objectives."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal, get_args

from polyrobust import checks
from polyrobust.plants.family import PlantFamily
from polyrobust.plants.uncertainty import Hull
from polyrobust.specs.spec import SensitivityBounds

Structure = Literal["P", "PD", "PI", "PID", "PIDF"]
ORDERS = {"P": (0, 0), "PD": (0, 1), "PI": (1, 1), "PID": (1, 2), "PIDF": (2, 2)}  # of p and q

# Where the spec sets no speed, the gentlest loop would lie on the edge of stability.
RATE_DIVISOR = 4  # so the loop keeps 1 / this of the plant's slowest rate, if it can
SPARE_ORDERS = 2  # beyond the order that places any poles
_MAX_SEARCHED_ORDER = 12
_MAX_USUAL_ORDER = 8


def searched_orders(lowest: int, placing: int) -> list[int]:
    """Those to try in turn where none is given. `placing` can place the poles of one plant."""
    return list(range(lowest, max(min(placing + SPARE_ORDERS, _MAX_SEARCHED_ORDER), lowest) + 1))


def polynomial_orders(family: PlantFamily, fixed: int) -> tuple[int, int]:
    """The lowest order with fixed factors of this degree, and that which places any poles."""
    b, a = (c.shape[1] for c in Hull(family.uncertainty.first_plants()).stacks)
    lowest = max(fixed, 2 - a)
    return lowest, max(max(a, b) - 2 + fixed, lowest)


def usual_order(family: PlantFamily, integrator: bool) -> int:
    """For a method that must be given one."""
    return min(polynomial_orders(family, int(integrator))[1], _MAX_USUAL_ORDER)


def listed_orders(orders: Sequence[Any]) -> str:
    return f"{orders[0]} to {orders[-1]}" if len(orders) > 1 else str(orders[0])


def order_note(orders: Sequence[Any], chosen: Any) -> str:
    lower = orders[: orders.index(chosen)]
    return f"order {chosen}" + (
        f"; none was found of order {listed_orders(lower)}" if lower else ""
    )


def check_structure(structure: Any, order: Any) -> None:
    if structure is not None:
        checks.choice(structure, "structure", get_args(Structure))
        if order is not None:
            raise ValueError("give either order or structure")


def check_objective(
    objective: str,
    options: Any,
    *,
    integrates: bool = False,
    goals: SensitivityBounds = (),
    own_norm: bool = False,
) -> None:
    """`options` is the method's `Literal`. With `own_norm`, "hinf" needs no goals."""
    checks.choice(objective, "objective", get_args(options))
    if goals and objective != "hinf":
        raise ValueError("objective='hinf' and goals go together")
    if objective == "hinf" and not (goals or own_norm):
        raise ValueError("objective='hinf' and goals go together: it needs goals")
    if objective in ("rejection", "iae") and not integrates:
        raise ValueError(
            f"objective={objective!r} needs integrator=True, or a step never dies away"
        )
