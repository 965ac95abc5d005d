"""This package models a magnetic-levitation rig, and holds the controllers published for it."""

from statespace_bridge.maglev.published import published_gains, published_pids
from statespace_bridge.maglev.rig import REFERENCE_RUN, Maglev

__all__ = ["REFERENCE_RUN", "Maglev", "published_gains", "published_pids"]
