"""The grids of a WMS or a WMTS, from its capabilities."""

from __future__ import annotations

import codecs
import math
import re
import xml.etree.ElementTree as ElementTree
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from xml.etree.ElementTree import Element

from pyproj import CRS

from ..._errors import IdekfError
from .._crs import parse_crs
from ._area import Area
from ._client import Client, RefusedError, query_of, with_query
from ._grid import MERCATOR, Grid, fill

_PIXEL = 0.28e-3  # metres, of the screen that a scale refers to
_DEGREE = 2 * math.pi * 6_378_137 / 360  # metres, as the standard has it everywhere
_WMS_TILE = 512
_PICTURES, _HEIGHTS = ("jpeg", "jpg", "png", "webp"), ("geotiff", "tiff", "png")
_OF_A_TILE = ("BBOX", "WIDTH", "HEIGHT", "CRS", "SRS", "FORMAT", "LAYERS", "LAYER", "TILEMATRIX", "TILEROW", "TILECOL")


def ogc_grids(client: Client, url: str, layer: str, area: Area, step: float, heights: bool) -> list[Grid]:
    """`step` is the pixel that is wanted, in metres."""
    query = query_of(url)
    layer = layer or query.get("LAYERS") or query.get("LAYER", "")
    root = _capabilities(client, url, query)
    if root is not None and root.find("Contents") is not None:
        return wmts_grids(root, url, layer, heights)
    if root is None and not (layer and query.get("SERVICE", "WMS").upper() == "WMS"):
        raise IdekfError("is no WMS, WMTS or GeoTIFF; for tiles, write {z}, {x} and {y} in the address")
    return [wms_grid(root, url, layer, area, step, heights)]


def _capabilities(client: Client, url: str, query: dict[str, str]) -> Element | None:
    kinds = [query["SERVICE"]] if "SERVICE" in query else ["WMS", "WMTS"][:: -1 if "wmts" in url.lower() else 1]
    asked = [with_query(url, **dict.fromkeys(_OF_A_TILE), SERVICE=kind, REQUEST="GetCapabilities") for kind in kinds]
    for address in [url] if url.partition("?")[0].lower().endswith(".xml") else asked:
        try:
            root = parse_xml(client.get(address) or b"")
        except RefusedError as error:
            if error.status != 400:
                raise
            continue
        if root is not None and root.tag.endswith("Capabilities"):
            return root
    return None


def parse_xml(data: bytes) -> Element | None:
    """Without its namespaces."""
    try:
        root = ElementTree.fromstring(data.lstrip().replace(codecs.BOM_UTF8, b""))
    except (ElementTree.ParseError, LookupError, ValueError):
        return None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def wms_grid(root: Element | None, url: str, layer: str, area: Area, step: float, heights: bool) -> Grid:
    query, offered, formats = query_of(url), list[str](), list[str]()
    version = query.get("VERSION") or ("1.3.0" if root is None else root.get("version", "1.3.0"))
    if root is not None:
        layers = {name: codes for top in root.findall("Capability/Layer") for name, codes in _wms_layers(top, [])}
        layer = ",".join(_choose(name, list(layers)) for name in layer.split(","))
        offered, formats = layers[layer.split(",")[0]], _texts(root, "Capability/Request/GetMap/Format")
    code = query.get("CRS") or query.get("SRS") or _wms_crs(offered, area)
    crs, kind = _crs(code), query.get("FORMAT") or _format(formats or ["image/png", "image/tiff"], heights)
    size = step / area.unit(crs)
    swapped = version >= "1.3" and _is_north_first(crs)

    def tile(column: int, row: int) -> str:
        x, y = ([(at + end) * size * _WMS_TILE for end in (0, 1)] for at in (column, -row - 1))
        box = (y[0], x[0], y[1], x[1]) if swapped else (x[0], y[0], x[1], y[1])
        return with_query(
            url,
            **{"CRS": None, "SRS": None} | {"CRS" if version >= "1.3" else "SRS": code},
            **dict.fromkeys(["WIDTH", "HEIGHT"], _WMS_TILE),
            SERVICE="WMS",
            REQUEST="GetMap",
            VERSION=version,
            LAYERS=layer,
            STYLES=query.get("STYLES", ""),
            FORMAT=kind,
            BBOX=",".join(f"{value:.15g}" for value in box),
        )

    return Grid(layer, crs, 0.0, 0.0, size, (_WMS_TILE, _WMS_TILE), tile)


def _wms_layers(layer: Element, inherited: list[str]) -> list[tuple[str, list[str]]]:
    """Each named one, with the CRSs that it comes in."""
    codes = inherited + [code for tag in ("CRS", "SRS") for text in _texts(layer, tag) for code in text.split()]
    own = [(name, codes) for name in _texts(layer, "Name")]
    return own + [each for child in layer.findall("Layer") for each in _wms_layers(child, codes)]


def _wms_crs(offered: list[str], area: Area) -> str:
    """One that needs no shift of datum, else the first that reaches the place."""
    plain = [code for code in ("EPSG:3857", "EPSG:4326", "CRS:84") if code in map(str.upper, offered or [code])]
    for code in plain + offered:
        with suppress(IdekfError):
            area.outline(_crs(code))
            return code
    raise IdekfError("offers the layer in no CRS that is known and reaches this place; add CRS=... to the address")


def wmts_grids(root: Element, url: str, name: str, heights: bool) -> list[Grid]:
    query = query_of(url)
    layers = {layer.findtext("Identifier", "").strip(): layer for layer in root.findall("Contents/Layer")}
    layer = layers[name := _choose(name, list(layers))]
    sets = {each.findtext("Identifier", "").strip(): each for each in root.findall("Contents/TileMatrixSet")}
    linked = [key for key in _texts(layer, "TileMatrixSetLink/TileMatrixSet") if key in sets]
    if not linked:
        raise IdekfError(f"gives the layer '{name}' no tile matrix set; choose another")
    codes = {key: sets[key].findtext("SupportedCRS", "").strip() for key in linked}
    key = max(linked, key=lambda key: (key == query.get("TILEMATRIXSET"), codes[key].endswith(("3857", "900913"))))
    styles = sorted(layer.findall("Style"), key=lambda style: style.get("isDefault") != "true")
    values = {
        "layer": name,
        "style": query.get("STYLE") or (styles[0].findtext("Identifier", "").strip() if styles else "default"),
        "tilematrixset": key,
    }
    for dimension in layer.findall("Dimension"):
        called = dimension.findtext("Identifier", "").strip()
        values[called.lower()] = query.get(called.upper()) or dimension.findtext("Default", "").strip()
    templates = {r.get("format", ""): r.get("template", "") for r in layer.findall("ResourceURL[@resourceType='tile']")}
    kind = _format(list(templates) or _texts(layer, "Format"), heights)
    base = url
    if url.partition("?")[0].lower().endswith(".xml"):
        links = root.findall("OperationsMetadata/Operation[@name='GetTile']/DCP/HTTP/Get")
        base = next((value for link in links for value in link.attrib.values() if "://" in value), url)

    def tile(matrix: str, column: int, row: int) -> str:
        all_values: dict[str, object] = {**values, "tilematrix": matrix, "tilerow": row, "tilecol": column}
        if templates:
            return fill(templates[kind], all_values)
        named = {name.upper(): value for name, value in all_values.items()}
        return with_query(base, SERVICE="WMTS", REQUEST="GetTile", VERSION="1.0.0", FORMAT=kind, **named)

    crs = _crs(codes[key])
    matrices = {each.findtext("Identifier", "").strip(): each for each in sets[key].findall("TileMatrix")}
    if not matrices:
        raise IdekfError(f"gives the set '{key}' no tile matrix; choose another layer")
    return [Grid(f"level {m}", crs, *_geometry(matrix, crs), partial(tile, m)) for m, matrix in matrices.items()]


def _geometry(matrix: Element, crs: CRS) -> tuple[float, float, float, tuple[int, int]]:
    """A `Grid`'s corner, step and tile."""
    try:
        tags = ("TopLeftCorner", "ScaleDenominator", "TileWidth", "TileHeight")
        first, second, scale, width, height = (float(word) for tag in tags for word in matrix.findtext(tag, "").split())
    except ValueError:
        first = second = scale = width = height = math.nan
    if not (
        math.isfinite(first + second) and 0 < scale < 1e11 and 16 <= min(width, height) <= max(width, height) <= 4096
    ):
        raise IdekfError("describes a tile matrix without a valid corner, scale and size; is it a WMTS?")
    swapped = _is_north_first(crs) and not (crs.is_geographic and first < -90)  # some servers never swap
    unit = _DEGREE if crs.is_geographic else crs.axis_info[0].unit_conversion_factor
    west, north = (second, first) if swapped else (first, second)
    return west, north, scale * _PIXEL / unit, (int(width), int(height))


def _crs(code: str) -> CRS:
    if re.search(r"(?i)CRS:?84$", code):
        return parse_crs("OGC:CRS84")
    number = re.search(r"(?i)EPSG.*?(\d+)$", code)
    return (
        MERCATOR if number and number[1] in ("900913", "102100") else parse_crs(f"EPSG:{number[1]}" if number else code)
    )


def _is_north_first(crs: CRS) -> bool:
    return [axis.direction for axis in crs.axis_info[:2]] == ["north", "east"]


def _texts(element: Element, path: str) -> list[str]:
    return [each.text.strip() for each in element.findall(path) if each.text]


def _choose(wanted: str, names: Sequence[str]) -> str:
    if wanted in names or (not wanted and len(names) == 1):
        return wanted or names[0]
    listed = ", ".join(sorted(names, key=lambda name: wanted.lower() not in name.lower())[:30]) or "none"
    problem = f"has no layer '{wanted}'" if wanted else f"has {len(names)} layers"
    raise IdekfError(f"{problem}; choose with --layer or --dem-layer from: {listed}{', ...' * (len(names) > 30)}")


def _format(offered: list[str], heights: bool) -> str:
    for word in _HEIGHTS if heights else _PICTURES:
        if fitting := [kind for kind in offered if word in kind.lower()]:
            return min(fitting, key=len)  # not the one with a palette
    raise IdekfError(
        f"offers only {', '.join(offered) or 'no format'}; choose a layer of {'heights' if heights else 'pictures'}"
    )
