"""Cutting a map out of a web service. Nothing else in this package opens the network for a file."""

from ._area import Area
from ._fetch import Order, fetch_map
