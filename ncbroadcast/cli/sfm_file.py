"""Reads a state feedback matrix as people, spreadsheets and numpy save one.

Titles, headers and labels are skipped only where they cannot be a mistyped row.
"""

import csv
import re
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from statistics import mode

from ncbroadcast.coding import SFM
from ncbroadcast.errors import UsageError
from ncbroadcast.text_files import decode_text, numbered_lines

MAX_BYTES = 16 << 20
"""Room for 2,000 receivers of the largest block, and a quick refusal of the wrong file."""

_DELIMITERS = "\t;|,"  # the comma is last, since it may be a decimal mark
_WORDS = {"0": 0.0, "1": 1.0, "false": 0.0, "true": 1.0, "no": 0.0, "yes": 1.0}
_NUMBER = re.compile(r"[-+]?\d+([.,]\d*)?(e[-+]?\d+)?")
# Blank lines, empty rows, rules, code fences and comments; but `#2` is a label and `#N/A` a fault.
_NO_CONTENT = re.compile(r'[-\s,;:|"=+]*|```.*|\s*#+(\s.*)?')
_ROW_NAME = re.compile(r"|#|id|index|name|row|r|n|rx|receivers?|node|host|user", re.IGNORECASE)
_BRACKETS = dict.fromkeys(map(ord, "[]"))


@dataclass
class _Line:
    number: int
    cells: list[str]

    @property
    def values(self) -> list[float]:
        return [value for value in map(_value, self.cells) if value is not None]


def read_sfm(path: Path) -> SFM:
    """The matrix in a file, or on stdin for `-`. A fault raises UsageError with its line and cause."""
    name = "stdin" if str(path) == "-" else str(path)
    try:
        if str(path) == "-":
            data = sys.stdin.buffer.read(MAX_BYTES + 1)
        else:
            with path.open("rb") as file:
                data = file.read(MAX_BYTES + 1)
        rows = _matrix(_lines(_decode(data)))
    except OSError as error:
        raise UsageError(f"cannot read {name}: {error.strerror}") from error
    except UsageError as error:
        raise UsageError(f"{name}: {error}") from None
    return SFM.from_rows(rows)


def _decode(data: bytes) -> str:
    if len(data) > MAX_BYTES:
        raise UsageError(f"too large for a matrix (over {MAX_BYTES >> 20} MiB)")
    if (text := decode_text(data)) is None:
        raise UsageError("not a text file: save the matrix as CSV")
    return _one_row_a_line(text)


def _one_row_a_line(text: str) -> str:
    """Rewrites an array as numpy, JSON or MATLAB prints it. Each row stays on its line if it had one."""
    body = re.sub(r"(?m)^\s*#.*", lambda comment: "\n" * comment[0].count("\n"), text)
    if "[" not in body:
        return text
    if "..." in body and re.search(r"\.\.\.[,\]]|\.\.\. +[01\[]|^\s*\.\.\.", body, re.MULTILINE):
        raise UsageError("'...' stands for values that were not printed: save the matrix with numpy.savetxt")
    if body.count("[") != body.count("]"):
        raise UsageError("its brackets do not match: copy the whole matrix")
    if re.search(r"\[\s*\[\s*\[", body) or re.search(r"\]\s*\][^\[]*\[", body):
        raise UsageError("it holds more than one matrix: give one, with a row for each receiver")
    before = body[: body.index("[")]
    rest = body[body.index("[") : body.rindex("]") + 1]
    rows = re.findall(r"\[([^\[\]]*)\]", rest)
    if rest[1:].lstrip().startswith("["):  # nested, where a long row may run over several lines
        rows = [" ".join(row.split()) for row in rows]
    elif len(rows) == 1 and re.fullmatch(r"(?s)(.*\n)?\s*(\w+\s*=\s*)?([\w.]+\()?", before):  # MATLAB's
        rows = re.split(r";\s*|\r*\n|\r", re.sub(r"\.\.\.\s*", " ", rows[0]).strip())
    elif any(line.count("[") > 1 and not re.search(r"[a-z]\w*\[", line) for line in body.splitlines()):
        rows = [" ".join(row.split()) for row in rows]
    else:  # brackets around each line's values, or in a title
        return text.translate(_BRACKETS)
    return "\n" * before.count("\n") + "\n".join(row.replace(",", " ") for row in rows)


def _lines(text: str) -> list[_Line]:
    """The lines that hold something, cut into cells."""
    lines = {number: line for number, line in numbered_lines(text) if not _NO_CONTENT.fullmatch(line)}
    delimiter = _delimiter([line.strip() for line in lines.values()])
    if delimiter == ";" and len(lines) == 1 and re.search(r"\d[ ,]+\d.*;", "".join(lines.values())):
        raise UsageError(
            "it is unclear whether ; ends a row: put the matrix in brackets, or a row on each line"
        )
    table = []
    for number, line in lines.items():
        try:
            table.append(_Line(number, _cells(line, delimiter)))
        except csv.Error as error:
            raise UsageError(f"line {number}: {error}") from None
    return _with_blanks_as_zeros(table) if delimiter == "|" else table


def _with_blanks_as_zeros(table: list[_Line]) -> list[_Line]:
    """A drawn table may mark only the wanted packets, as the manual's does. Beside a 0, a blank is a slip."""
    header, *rows = table
    width = len(header.cells)
    cells = {cell for row in rows for cell in row.cells[2:]}
    if not (_numbered(header.cells) and cells <= {"", "1"} and all(_is_text(row.cells[1:]) for row in rows)):
        return table
    filled = [header]
    for row in rows:
        padded = row.cells + [""] * (width - len(row.cells))
        filled.append(_Line(row.number, [*row.cells[:2], *(cell or "0" for cell in padded[2:])]))
    return filled


def _delimiter(lines: Sequence[str]) -> str | None:
    for delimiter in _DELIMITERS if lines else "":
        if delimiter in lines[-1] or sum(delimiter in line for line in lines) > len(lines) / 2:
            return delimiter
    return None


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        cells = [cell.strip("\"'") for cell in line.split()]
        words = next((i for i, cell in enumerate(cells) if _value(cell) is not None), 0)
        if words > 1:  # a label may have spaces in it
            cells[:words] = [" ".join(cells[:words])]
    else:
        row = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        cells = [cell.strip().strip("'") for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    if 0 < len(cells) <= 2 and re.fullmatch(r"[01][01\s]+", cells[-1]):  # 0110, perhaps after a label
        cells[-1:] = "".join(cells[-1].split())
    return cells


def _value(cell: str) -> float | None:
    cell = cell.lower()
    if cell in _WORDS:
        return _WORDS[cell]
    return float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else None


def _matrix(lines: list[_Line]) -> list[list[int]]:
    widths = [width for line in lines if (width := sum(value in (0, 1) for value in line.values))]
    if not widths:
        raise UsageError("no rows of 0 and 1: write a row for each receiver, with 1 for a wanted packet")
    usual_width = mode(reversed(widths))  # a tie goes to the later line, since titles come first
    start = next((i for i, line in enumerate(lines) if not _is_heading(line, usual_width)), 0)
    header = lines[start - 1].cells if start else []
    rows = lines[start:]

    skipped = 0
    while all(row.cells[skipped : skipped + 1] == [""] for row in rows):  # a margin of empty columns
        skipped += 1
    if sum(_is_text(row.cells[skipped:]) and len(row.cells) > skipped + 1 for row in rows) > len(rows) / 2:
        skipped += 1
    if _is_index(rows, skipped, header):
        skipped += 1

    matrix = [[_bit(row, column) for column in range(skipped, len(row.cells))] for row in rows]
    usual = mode(map(len, matrix))
    for row, bits in zip(rows, matrix, strict=True):
        if len(bits) != usual or not bits:
            raise UsageError(
                f"line {row.number}: {len(bits)} values where other rows have {usual}: "
                "give every packet a 0 or a 1"
            )
    if _numbered(header) > usual:
        raise UsageError(
            f"line {lines[start - 1].number}: the header names {_numbered(header)} packets, "
            f"but the rows have {usual} values"
        )
    return matrix


def _numbered(header: Sequence[str]) -> int:
    """How many cells of a header name a packet, as `7` and `p7` do."""
    return sum(cell[-1:].isdigit() for cell in header)


def _is_text(cells: Sequence[str]) -> bool:
    return bool(cells and cells[0]) and _value(cells[0]) is None


def _ascends(values: Sequence[float]) -> bool:
    return all(a < b for a, b in pairwise(values))


def _is_heading(line: _Line, width: int) -> bool:
    """Whether a line is mostly words, or numbers the packets."""
    values = line.values
    if len(values) > 1 and values[-1] > 1 and values == [values[0] + i for i in range(len(values))]:
        return True
    if min(values, default=0) > 1 and _ascends(values):
        return True
    if line.cells == ["", "0", "1"] and width == 3:  # pandas numbers from 0, and adds an index
        return True
    if _is_mistyped_row(line, width):
        return False
    words = sum(len(cell.split()) for cell in line.cells if _is_text([cell]))
    return words > 0 and (2 * len(values) < width or (words > 1 and max(values) > 1 and len(values) < width))


def _is_mistyped_row(line: _Line, width: int) -> bool:
    """Whether a line is only bits and punctuation, or a full row in which a few letters stand for bits."""
    if re.fullmatch(r"[01\W]*[01][01\W]*", "".join(line.cells)):
        return True
    only_bits = bool(line.values) and set(line.values) <= {0, 1}
    return only_bits and len(line.cells) == width > 2 and all(len(cell) <= 1 for cell in line.cells)


def _is_index(rows: Sequence[_Line], column: int, header: Sequence[str]) -> bool:
    """Whether a column numbers the receivers. If it holds only 0 and 1, just the header can tell."""
    cells = [_value(row.cells[column]) if column < len(row.cells) - 1 else None for row in rows]
    values = [value for value in cells if value is not None]
    if len(values) < len(rows):
        return False
    if len(rows) > 1 and min(values) > 1:
        return len(set(values)) == len(values)
    if not _ascends(values):
        return False
    if len(rows) > 2 or values == [1, 2]:
        return True
    if len(header) == len(rows[0].cells) and _ROW_NAME.fullmatch(header[column]):
        return True
    # No cell over the index; but a lone cell is more likely a title.
    return 1 < _numbered(header) == len(header) == len(rows[0].cells) - column - 1


def _bit(row: _Line, column: int) -> int:
    cell = row.cells[column]
    value = _value(cell)
    if value not in (0, 1):
        found = repr(cell[:20]) if cell else "an empty cell"
        raise UsageError(f"line {row.number}, column {column + 1}: expected 0 or 1, found {found}")
    return int(value)
