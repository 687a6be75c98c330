"""Read a table of numbers from a CSV file as people really save it, or say what is wrong.

`csv_ppca.py` uses it. Run it alone to see how a file is understood. Whatever it leaves out or has
to assume, it says; where two readings give different numbers, it stops and asks for an option.
"""

import argparse
import codecs
import csv
import io
import math
import re
import sys
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from common import argument_parser

SAMPLE = "\ufeffplot;height;width;mass\n\nA;1,5;0,25;12\nB;2,25;;15,5\nC;1,75;0,5;13\n"
MISSING = {"", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "-", "–", "—", "?", "."}
ROW_LABELS = {"", "id", "index", "row", "name", "no", "no.", "#", "unnamed: 0"}
SUMMARIES = {"total", "totals", "grand total", "sum", "mean", "average"}
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}

Line = tuple[int, list[str]]  # Its number in the file, and its cells.


class CsvError(ValueError):
    """What is wrong with the file, and what to do about it."""


class Sheet(NamedTuple):
    values: list[list[float]]  # NaN where a value is missing.
    columns: list[str]
    rows: list[str] | None
    notes: list[str]


def decode(raw: bytes, encoding: str | None, notes: list[str]) -> str:
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise CsvError("This is a workbook or an archive, not text. Save the sheet as CSV.")
    encoding = encoding or next(
        (name for mark, name in MARKS.items() if raw.startswith(mark)), None
    )
    if encoding is None and raw.count(0) > len(raw) / 4:
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise CsvError(f"The file is not {encoding} ({error}). Give --encoding.") from None
        text = raw.decode("utf-8", errors="replace")
        stray = text.count("\ufffd")
        if sum(not letter.isascii() for letter in text) >= 2 * stray:
            notes.append(f"Read as UTF-8, but for {stray} stray bytes, which became \ufffd.")
        else:
            notes.append("Not UTF-8, so read as Windows-1252. If that is wrong, give --encoding.")
            text = raw.decode("cp1252", errors="replace")
    return text.replace("\ufeff", "").rstrip("\x1a\0")


def split(text: str) -> tuple[list[Line], str]:
    """The lines that hold anything, cut at the delimiter that most of them share."""
    lines = re.split(r"\r\n|\r|\n", text)
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0], re.IGNORECASE)
    if declared:
        lines[0] = ""
    for delimiter in declared[1] if declared else "\t;|, ":
        text = "\n".join(line.strip() if delimiter == " " else line for line in lines)
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            table = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
        except csv.Error as error:
            raise CsvError(f"Line {reader.line_num}: {error}. Look for an open quote.") from None
        table = [line for line in table if any(line[1]) and not is_comment(line[1])]
        if 2 * sum(len(cells) > 1 for _, cells in table) > len(table):
            return table, delimiter
    raise CsvError("Found no columns. Separate them with commas, semicolons or tabs.")


def is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and not any(map(is_number, cells[1:])) and cells[0] != "#"


def number(cell: str, decimal: str) -> float | None:
    """The value of a cell with this decimal mark; NaN if it is missing, None if it is text."""
    if cell.lower() in MISSING:
        return math.nan
    group = "[" + ("," if decimal == "." else ".") + r"\s'’]"
    cell = cell.replace("−", "-")
    whole = rf"[1-9]\d{{0,2}}(?:{group}\d{{3}})+|\d+"
    if re.fullmatch(
        rf"[+-]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?", cell
    ):
        return float(re.sub(group, "", cell).replace(",", "."))
    return None


def is_number(cell: str) -> bool:
    return cell.lower() not in MISSING and any(number(cell, mark) is not None for mark in ".,")


def is_text(cell: str) -> bool:
    return cell.lower() not in MISSING and not is_number(cell)


def decimal_mark(body: list[Line], delimiter: str) -> str:
    votes: Counter[str] = Counter()
    unclear = []
    for line, cells in body:
        for cell in filter(is_number, cells):
            point, comma = number(cell, "."), number(cell, ",")
            if point is None or comma is None:
                votes["," if point is None else "."] += 1
            elif point != comma and ("," in cell or delimiter == ";"):
                unclear.append((line, cell))
    if unclear and not votes:
        line, cell = unclear[0]
        raise CsvError(
            f"Line {line}: {cell!r} could be {number(cell, '.'):g} or {number(cell, ','):g}. "
            "Give --decimal . or --decimal ,"
        )
    return "," if votes[","] > votes["."] else "."


def trimmed(table: list[Line], notes: list[str]) -> list[Line]:
    """Without titles above, remarks and totals below, and empty cells to the right."""
    for end in (0, -1):
        while len(table) > 1:
            line, cells = table[end]
            filled = [cell for cell in cells if cell]
            is_total = end == -1 and filled[0].lower().rstrip(":") in SUMMARIES
            if not (is_total or (len(filled) == 1 and is_text(filled[0]))):
                break
            notes.append(f"Left out line {line}, {filled[0][:40]!r}.")
            table.pop(end)
    width = max(index for _, cells in table for index, cell in enumerate(cells) if cell) + 1
    margin = min(index for _, cells in table for index, cell in enumerate(cells) if cell)
    return [(line, cells[margin:width]) for line, cells in table]


def counts_up(cells: Sequence[str]) -> bool:
    return len(cells) > 2 and any(
        list(cells) == [str(index + start) for index in range(len(cells))] for start in (0, 1)
    )


def has_header(table: list[Line]) -> bool:
    (line, (corner, *top)), below = table[0], [cells[0] for _, cells in table[1:]]
    if sum(map(is_text, top)) > sum(map(is_number, top)):
        return True
    if not corner and (counts_up(below) or all(map(is_text, below))):
        return True
    values = [number(cell, ".") for cell in top if is_number(cell)]
    is_axis = len(values) > 3 and None not in values and values == sorted(set(values))
    if is_axis or any(map(is_text, top)) or (is_text(corner) and not any(map(is_text, below))):
        raise CsvError(f"Line {line} could be a header or data. Give --header or --no-header.")
    return False


def read_sheet(
    raw: bytes,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    row_names: bool | None = None,
    drop: Sequence[str] = (),
) -> Sheet:
    """The numbers in a file's bytes. An option that is None is worked out from the file."""
    notes: list[str] = []
    table, delimiter = split(decode(raw, encoding, notes))
    table = trimmed(table, notes)
    header = has_header(table) if header is None else header
    body = table[header:]
    if not body:
        raise CsvError("The file has a header but no rows.")
    width = Counter(len(cells) for _, cells in body).most_common(1)[0][0]
    names = table[0][1] if header else [f"column {index + 1}" for index in range(width)]
    names = [""] * (len(names) == width - 1) + names  # R leaves out the corner.
    for line, cells in [(table[0][0], names), *body]:
        if len(cells) != width:
            raise CsvError(
                f"Line {line} has {len(cells)} cells, but most have {width}. Quote any cell that "
                f"holds {delimiter!r}, and leave a missing value empty."
            )
    first = [cells[0] for _, cells in body]
    if row_names is None:
        is_worded = sum(map(is_text, first)) > sum(map(is_number, first))
        row_names = is_worded or names[0].lower() in ROW_LABELS or counts_up(first)
    if row_names:
        notes.append("The first column names the rows. If it is data, give --no-row-names.")
    if unknown := set(drop) - set(names):
        raise CsvError(f"No column is called {unknown.pop()!r}; there are {names}.")
    used = [index for index in range(row_names, width) if names[index] not in drop]
    for index in used.copy():
        # Cells such as "4 kg" or "$5" are numbers to be mended, not words to be left out.
        if not any(re.match(r"\W*\d", cells[index]) for _, cells in body):
            notes.append(f"Left out {names[index]!r}, which holds no numbers.")
            used.remove(index)
    labels = {line: cells[0] for line, cells in body}
    body = [(line, [cells[index] for index in used]) for line, cells in body]
    names = [names[index] for index in used]
    decimal = decimal or decimal_mark(body, delimiter)
    values = {line: row_values(line, cells, names, decimal) for line, cells in body}
    if empty := [line for line, row in values.items() if all(map(math.isnan, row))]:
        notes.append(f"Left out the lines with no values: {', '.join(map(str, empty))}.")
    if not (kept := sorted(set(values) - set(empty))):
        raise CsvError("The file holds no numbers.")
    rows = [labels[line] for line in kept] if row_names else None
    return Sheet([values[line] for line in kept], names, rows, notes)


def row_values(line: int, cells: list[str], names: list[str], decimal: str) -> list[float]:
    values = [number(cell, decimal) for cell in cells]
    for name, cell, value in zip(names, cells, values, strict=True):
        if value is None or math.isinf(value):
            raise CsvError(
                f"Line {line}, {name!r}: {cell!r} is not a finite number with the decimal mark "
                f"{decimal!r}. Mend it, empty it if it is missing, or give --drop {name!r}."
            )
    return values


def write_sheet(path: Path, lines: Sequence[Sequence[object]]) -> None:
    """Write a CSV file. Text that a spreadsheet would run as a formula gets an apostrophe."""

    def inert(cell: object) -> object:
        is_formula = isinstance(cell, str) and re.match(r"\s*[=+\-@＝＋－＠]", cell)
        return f"'{cell}" if is_formula and not is_number(cell) else cell

    with path.open("w", newline="", encoding="utf-8") as file:
        # Quoted, so that no reader that splits at semicolons finds a new cell inside a name.
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerows(map(inert, line) for line in lines)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, nargs="?", help="one row for each observation")
    parser.add_argument("--encoding", help="such as cp1250")
    parser.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="a point or a comma")
    parser.add_argument("--header", action=argparse.BooleanOptionalAction)
    parser.add_argument("--row-names", action=argparse.BooleanOptionalAction)
    parser.add_argument("--drop", action="append", default=[], metavar="COLUMN")


def sheet_from(args: argparse.Namespace, fallback: str) -> Sheet:
    """The sheet that the command line names, or else `fallback`. It exits on a bad file."""
    sys.stdout.reconfigure(errors="backslashreplace")  # A terminal may not know the names' letters.
    options = {name: getattr(args, name) for name in read_sheet.__kwdefaults__}
    try:
        sheet = read_sheet(args.file.read_bytes() if args.file else fallback.encode(), **options)
    except (OSError, CsvError) as error:
        sys.exit(f"{args.file}: {getattr(error, 'strerror', error)}")
    for note in sheet.notes if args.file else ["No file was given, so these data are made up."]:
        print(note, file=sys.stderr)
    return sheet


if __name__ == "__main__":
    parser = argument_parser(__doc__)
    add_arguments(parser)
    sheet = sheet_from(parser.parse_args(), SAMPLE)
    print(sheet.columns)
    for index, values in enumerate(sheet.values):
        print(sheet.rows[index] if sheet.rows else index + 1, values)
