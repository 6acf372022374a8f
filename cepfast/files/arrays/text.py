"""One matrix as a table in text, as MATLAB, NumPy, pandas and spreadsheets write it."""

import csv
import os
import re
import unicodedata
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cepfast.files import documents
from cepfast.files.arrays.isolation import Misread

SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
_SIZE = r"(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|nan|inf)"
_IMAGINARY = rf"(?:[+-]?{_SIZE}[+-]|[+-]?){_SIZE}?[ij]"
# A real number in brackets is left out, as a spreadsheet may mean a negative one by that.
_NUMBER = re.compile(rf"[+-]?{_SIZE}|{_IMAGINARY}|\({_IMAGINARY}\)")
_SPACED_SIGN = re.compile(rf"(?<=[\d.]) *([+-]) +(?={_SIZE}[ij])", re.IGNORECASE)
_COMMENT = re.compile(r"\s*(#(?![A-Z])|%|```)")  # a spreadsheet's #DIV/0! is none

_Row = tuple[int, list[str]]  # a line number and its cells


def is_table(path: str, head: bytes) -> bool:
    marked = head.startswith((b"\xff\xfe", b"\xfe\xff"))
    octave = head.startswith((b"# Created by Octave", b"# name:", b"Octave-1-"))
    readable = marked or (b"\0" not in head and not head.startswith((b"\x80", b"version https")))
    return os.path.splitext(path)[1].lower() in SUFFIXES and readable and not octave


def read(path: str) -> NDArray[Any]:
    """Titles and headers above the numbers are skipped, and so are labels beside them."""
    rows = _rows(documents.read_text(path))
    width = max((sum(map(_is_number, cells)) for _, cells in rows), default=0)
    if not width:
        raise Misread(f"{path} has no table of numbers such as 0.5, 1+2i or 1+2j")
    first = next(i for i, (_, cells) in enumerate(rows) if _is_data(cells, width))
    body = rows[first:]
    # pandas numbers its columns in a header, and leaves a gap there above its index.
    top = body[0][1]
    numbered = [cell for cell in top if cell] == [str(n) for n in range(width - (not top[0]))]
    header = body.pop(0)[1] if numbered and len(body) > 1 else rows[first - 1][1] if first else []
    indexed = header[:1] == [""] and all(cells[0].isdigit() for _, cells in body)
    used = {i for _, cells in body for i, cell in enumerate(cells) if _is_number(cell)}
    columns = range(min(used) + indexed, max(used) + 1)
    matrix = np.array([[_number(path, row, column) for column in columns] for row in body])
    return matrix if matrix.imag.any() else matrix.real


def _rows(text: str) -> list[_Row]:
    text = unicodedata.normalize("NFKC", text).replace("−", "-")
    lines = [
        (number, _SPACED_SIGN.sub(r"\1", line))
        for number, line in enumerate(text.splitlines(), 1)
        if line.strip(' \t;,"\x1a') and not _COMMENT.match(line)
    ]
    separator = next((mark for mark in ";\t," if lines and mark in lines[-1][1].strip()), " ")
    rows = []
    for number, line in lines:
        line = line.strip() if separator == " " else line
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        # A comma inside a cell is a decimal comma.
        rows.append((number, [cell.strip().lower().replace(",", ".") for cell in cells]))
    return rows


def _is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def _is_data(cells: list[str], width: int) -> bool:
    """A damaged first row must not pass for a header, whose cells start with letters."""
    numbers = sum(bool(_is_number(cell) or re.match(r"[-+(.]*\d", cell)) for cell in cells)
    return 2 * numbers >= width and any(map(_is_number, cells))


def _number(path: str, row: _Row, column: int) -> complex:
    line, cells = row
    cell = cells[column] if column < len(cells) else ""
    if not _is_number(cell):
        raise Misread(
            f"{path}, line {line}, column {column + 1}: {repr(cell) if cell else 'an empty cell'} "
            "is no number; write one such as -0.5, 1+2i or 1+2j"
        )
    return complex(re.sub(r"i(?=\)?$)", "j", cell))
