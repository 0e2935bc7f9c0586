"""Rendered flights for the demo, the benchmark and the tests. Use them through `idekf simulate`."""

from ._flight import Flight, Scenario
from ._ground import Ground
from ._record import STORAGES, record_flight
