"""Coordinate reference systems, without the network."""

from __future__ import annotations

import warnings

from pyproj import CRS, Transformer, network
from pyproj.exceptions import ProjError
from pyproj.transformer import AreaOfInterest, TransformerGroup

from .._errors import IdekfError

WGS84 = "EPSG:4326"


def parse_crs(description: str) -> CRS:
    try:
        return CRS.from_user_input(description)
    except ProjError:
        raise IdekfError(f"'{description[:40]}' is not a known CRS; give one such as EPSG:32635") from None


def transformer(source: CRS | str, target: CRS | str) -> Transformer:
    """x comes first on both sides, be it a longitude."""
    network.set_network_enabled(False)  # PROJ_NETWORK would have it download grids in mid-flight
    return Transformer.from_crs(source, target, always_xy=True)


def shift_doubt(crs: CRS, latitude: float, longitude: float) -> str:
    """How badly its datum can be shifted to WGS 84 at a place; empty if to a metre or better."""
    source = crs.to_2d() if hasattr(crs, "to_2d") else crs
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        here = AreaOfInterest(longitude, latitude, longitude, latitude)
        ways = TransformerGroup(source, WGS84, area_of_interest=here).transformers
    accuracy = ways[0].accuracy if ways else -1.0
    if accuracy > 1:
        return f"to within {accuracy:g} m only"
    modern = crs.ellipsoid is not None and abs(crs.ellipsoid.semi_major_metre - 6_378_137) < 0.5
    return "by no known means, so that it may be hundreds of metres off" if accuracy < 0 and not modern else ""
