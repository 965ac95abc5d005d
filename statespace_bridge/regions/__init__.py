"""These functions build convex pole regions for LMI design, also from a `PoleSpec`."""

from statespace_bridge.regions.approximations import damping, frequency
from statespace_bridge.regions.from_spec import approximate
from statespace_bridge.regions.region import Region
from statespace_bridge.regions.shapes import (
    cone,
    disk,
    ellipse,
    half_plane,
    horizontal_strip,
    krokavec_disk,
    polygon,
    strip,
)

__all__ = [
    "Region",
    "approximate",
    "cone",
    "damping",
    "disk",
    "ellipse",
    "frequency",
    "half_plane",
    "horizontal_strip",
    "krokavec_disk",
    "polygon",
    "strip",
]
