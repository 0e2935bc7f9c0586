"""Tables of numbers, however they are delimited."""

from __future__ import annotations

import array
import csv
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._errors import IdekfError
from .._types import Array
from ._text import read_text

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")


class Table(NamedTuple):
    values: Array
    """(rows, columns), all finite."""
    header: list[str]
    """The last line of as many words above the first row, in lower case; else empty."""
    trailing_comma: bool


def read_table(path: Path, least_columns: int) -> Table:
    """Read rows of numbers. Comments, blank rows and a title or header are passed over; any other text is refused."""
    values = array.array("d")
    above: list[list[str]] = []
    width, trailing_comma = 0, False
    for number, line in enumerate(read_text(path).split("\n"), 1):
        line = line.strip()
        comment = line.lstrip("\"' ").startswith(("#", "%", "//"))
        line = line.lstrip("#%/ ") if comment else line.partition("#")[0].strip()
        cells = _split(line, least_columns)
        words = [cell for cell in cells if not _NUMBER.fullmatch(cell)]
        if not cells or cells in above:
            continue
        if comment or (not width and (len(cells) < least_columns or len(words) > len(cells) / 2)):
            if not width:
                above = [*above[-50:], cells]
            continue
        if not width:
            width, trailing_comma = len(cells), line.endswith(",")
        if words:
            raise IdekfError(
                f"line {number} holds '{words[0][:30]}' where a number belongs; correct or remove the line"
            )
        if len(cells) != width:
            raise IdekfError(f"line {number} has {len(cells)} numbers, the first row {width}; correct or remove it")
        values.extend(float(cell.replace(",", ".")) for cell in cells)
    if not width:
        raise IdekfError(f"no row of {least_columns} or more numbers; is it the right file?")
    table = np.array(values).reshape(-1, width)
    if not np.isfinite(table).all():
        raise IdekfError("holds a number too large to be real; correct or remove its line")
    header = next((cells for cells in reversed(above) if len(cells) == width), [])
    return Table(table, [cell.lower() for cell in header], trailing_comma)


def _split(line: str, least_columns: int) -> list[str]:
    """A comma separates cells only if nothing else does; otherwise it is a decimal comma."""
    delimiter = next((mark for mark in ";|" if mark in line), None)
    if delimiter is None and "," in line and (len(line.split()) < least_columns or re.search(r",\s|\s,|,\D", line)):
        delimiter = ","
    if delimiter is None and "\t" in line and "[" in line:
        delimiter = "\t"
    if delimiter and '"' in line and len(line) < 10_000:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    cells = [cell.strip(" \t\"'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells
