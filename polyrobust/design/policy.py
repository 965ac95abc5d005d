"""This module holds the defaults and the argument checks that all design methods share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal, get_args

from polyrobust import checks
from polyrobust.plants.family import PlantFamily
from polyrobust.plants.uncertainty import Hull

Structure = Literal["P", "PD", "PI", "PID", "PIDF"]
# These are the degrees of p and q in each structure.
ORDERS = {"P": (0, 0), "PD": (0, 1), "PI": (1, 1), "PID": (1, 2), "PIDF": (2, 2)}

# Where the spec sets no speed, the loop of least noise gain would be marginally stable. So the
# default decay rate is the plant's slowest rate divided by this.
RATE_DIVISOR = 4
SPARE_ORDERS = 2  # how far the search goes beyond the order that can place any poles
_MAX_SEARCHED_ORDER = 12  # the highest order that is tried where the user gives none
_MAX_USUAL_ORDER = 8  # the highest default for a method that does not search for its order


def searched_orders(lowest: int, placement_order: int) -> list[int]:
    """Return the orders to try in turn where the user gives none.

    `placement_order` is the lowest order that can place all the poles of one plant.
    """
    highest = min(placement_order + SPARE_ORDERS, _MAX_SEARCHED_ORDER)
    return list(range(lowest, max(highest, lowest) + 1))


def polynomial_orders(family: PlantFamily, fixed_degree: int) -> tuple[int, int]:
    """Return the lowest order that holds the fixed factors, and the lowest for pole placement."""
    b, a = Hull(family.uncertainty.first_plants()).stacks
    deg_b = b.shape[1] - 1
    deg_a = a.shape[1] - 1
    lowest = max(fixed_degree, 1 - deg_a)  # a static plant needs a controller with a pole
    placement_order = max(deg_a, deg_b) - 1 + fixed_degree
    return lowest, max(placement_order, lowest)


def usual_order(family: PlantFamily, integrator: bool) -> int:
    """Return a default order for a method that must be given one."""
    _, placement_order = polynomial_orders(family, 1 if integrator else 0)
    return min(placement_order, _MAX_USUAL_ORDER)


def listed_orders(orders: Sequence[Any]) -> str:
    """Describe consecutive orders in words, such as "1 to 3"."""
    return f"{orders[0]} to {orders[-1]}" if len(orders) > 1 else str(orders[0])


def order_note(orders: Sequence[Any], chosen: Any) -> str:
    """Return the note that names the chosen order, and the lower ones that failed."""
    failed = orders[: orders.index(chosen)]
    if not failed:
        return f"order {chosen}"
    return f"order {chosen}; none was found of order {listed_orders(failed)}"


def check_structure(structure: Any, order: Any) -> None:
    """Raise if the structure is unknown, or is given together with an order."""
    if structure is not None:
        checks.choice(structure, "structure", get_args(Structure))
        if order is not None:
            raise ValueError("give either order or structure")
