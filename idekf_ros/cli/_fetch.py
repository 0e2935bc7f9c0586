"""Cut a local map out of an XYZ, WMS or WMTS service or a cloud-optimized GeoTIFF."""

from __future__ import annotations

import logging
import os
from argparse import ArgumentParser, Namespace
from pathlib import Path

from ..files.recordings import read_fixes
from ..files.services import Area, Order, fetch_map
from ..maps import Origin
from ._options import number

_log = logging.getLogger(__name__)


def declare(parser: ArgumentParser) -> None:
    parser.add_argument("url", metavar="URL", help="Of the imagery. That of tiles holds {z}, {x} and {y}.")
    where = parser.add_mutually_exclusive_group(required=True)
    where.add_argument("--centre", "--center", nargs=2, type=float, metavar=("LAT", "LON"), help="In degrees.")
    where.add_argument("--around", type=Path, metavar="RECORDING", help="A bag, photos or subtitles with GNSS.")
    parser.add_argument(
        "--radius", type=number(10), default=300.0, metavar="M", help="From the centre, or beyond the flight: 300."
    )
    parser.add_argument("--layer", default="", metavar="NAME", help="Needed if a WMS or WMTS has several.")
    parser.add_argument("--resolution", type=number(0.01, 100), default=0.3, metavar="M", help="About: 0.3.")
    parser.add_argument("--dem", default="", metavar="URL", help="Of the elevation, in any of the same kinds.")
    parser.add_argument("--dem-layer", default="", metavar="NAME", help="As --layer.")
    parser.add_argument("--dem-resolution", type=number(0.05, 200), default=2.0, metavar="M", help="About: 2.")
    parser.add_argument("--gnss-topic", metavar="TOPIC", help="Needed if the bag has several.")
    parser.add_argument("--cache", type=Path, metavar="DIR", help="For what has come: ~/.cache/idekf_ros/tiles.")
    parser.add_argument("-q", "--quiet", action="store_true", help="Show only warnings and results.")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="DIR", help="The folder to write.")


def execute(args: Namespace) -> None:
    if args.quiet:
        logging.getLogger("idekf_ros").setLevel(logging.WARNING)
    if args.around:
        area = Area.around(read_fixes(args.around, topic=args.gnss_topic), args.radius)
    else:
        area = Area(Origin(*args.centre), args.radius)
    _log.info("a square of %.0f m around %.6f %.6f", 2 * area.radius, area.centre.latitude, area.centre.longitude)
    cache = args.cache or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "idekf_ros/tiles"
    heights = Order(args.dem, args.dem_layer, args.dem_resolution) if args.dem else None
    fetch_map(Order(args.url, args.layer, args.resolution), heights, area, args.output, cache)
    print(f"wrote map.tif{' and dsm.tif' * bool(heights)} in {args.output}; give that folder as --map")
