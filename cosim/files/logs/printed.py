"""Lines that a program printed for people to read, such as "10:00:02.125 -> Temp: 21.5 C, RH: 40%", as a table."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from cosim.files.logs.fields import DATE, STAMP, Form, Line, split_fields, with_points
from cosim.files.tables.cells import is_date, is_names, is_value
from cosim.files.tables.dialect import COMMENT, MAX_CELLS, SPACE, Grid, too_many_cells
from cosim.files.tables.header import extent
from cosim.files.tables.names import settle_names
from cosim.files.tables.table import Table
from cosim.files.text.decoding import count

_MARKED_STAMP = re.compile(rf"\[{DATE}\]|{DATE}(?: ?->|>|: )")
_STAMP_AND_MORE = re.compile(rf"{_MARKED_STAMP.pattern}|{DATE}(?: - | +[+-]?\.?\d)")
# Commas that cannot be decimal ones: after a number, between two with points, or between whole numbers.
_LIST = re.compile(r"[+-]?\d[^\s,]*,|-?\d*\.\d+,[\d,-]*\.[\d.,-]+|-?\d+(?:,-?\d{1,2}|,-?\d{4,}){2,}")
# A label and its number, and not a time of day or a hardware address.
_LABELLED = re.compile(
    r"""(?<![\w:])[^\W\d_][^:=,;|\t]{0,30}(?:[:=] |=|(?<! \d)(?<! \d\d)(?<!\dT\d\d):) *["']?[+-]?\.?\d[\d.]*+(?!\w?:)"""
)


def is_printed(grid: Grid) -> bool:
    """Whether splitting at a separator has left labels or time stamps in the cells of the values."""
    head = [[cell[:400] for cell in row[:100]] for row in grid.rows[:400]]
    rows = [row for row in head[len(head) // 2 :][:60] if any(re.search(r"\d", cell) for cell in row)]
    above = grid.comments[-1:] + head[: len(head) // 2]
    widths = {len(row) for row in rows} - {1}
    has_header = any(len(row) in widths and _are_names(row) for row in above)

    def is_mixed(row: list[str]) -> bool:
        line = grid.separator.join(row)
        if (_LABELLED.match if has_header else _LABELLED.search)(line):
            return True
        if grid.separator == SPACE:
            return bool(_MARKED_STAMP.match(line)) or any(map(_LIST.fullmatch, row))
        return bool(_STAMP_AND_MORE.match(row[0])) and not is_date(row[0])

    if 2 * sum(map(is_mixed, rows)) > len(rows):
        return True
    return not has_header and any(_holds_readings(column) for column in zip(*(row[:10] for row in rows), strict=False))


def _holds_readings(cells: Sequence[str]) -> bool:
    """Whether cells that are not values have changing ones in them, as "(21.5" and "Temp 21.5 C" do."""
    inner = [" ".join(split_fields(cell).values()) for cell in cells if not is_value(cell)]
    inner = [values for values in inner if re.fullmatch(r"(\S+ )*-?\d+\.\d+( \S+)*", values)]
    return 2 * len(inner) > len(cells) and len(set(inner)) > 2


def _are_names(row: list[str]) -> bool:
    return is_names(row) and not any(re.search("[:=]", cell) for cell in row)


def read_printed(text: str, grid: Grid, path: Path, decimal: str | None) -> Table | None:
    """A column for each label, or for each place where there is none. None if the lines have too little in common."""
    texts = {
        number: line for number, line in enumerate(text.split("\n"), 1) if line.strip() and not COMMENT.match(line)
    }
    pointed = with_points([line[:100_000] for line in texts.values()], decimal)
    lines = dict(zip(texts, map(split_fields, pointed), strict=True))
    forms = _name_fields(_usual_forms(lines))
    kept = {number: line for number, line in lines.items() if tuple(line) in forms}
    if 4 * len(kept) <= sum(map(bool, lines.values())):
        return None
    records = _records(kept, forms)
    names = list(dict.fromkeys(name for record in records.values() for name in record))
    if len(names) * len(records) > MAX_CELLS:
        raise too_many_cells(path)
    columns: list[Sequence[str]] = [[record.get(name, "") for record in records.values()] for name in names]
    is_labelled = any(field.label for form in forms for field in form)
    table = Table(path, names, columns, list(records), is_labelled, "", [], [], preamble=grid.comments)
    _use_other_lines(table, {number: line for number, line in texts.items() if number not in kept}, next(iter(forms)))
    table.notes += settle_names(table.names, table.columns, "", is_padded=True)
    table.aliases = _places(grid, table)
    if not table.has_header:
        _number(table, next(iter(forms)))
    return table


def _use_other_lines(table: Table, others: dict[int, str], form: Form) -> None:
    """The nearest line above the rows that can be their header is that. The rest are noted as skipped."""
    above = [line for number, line in others.items() if number < table.lines[0]]
    table.preamble = table.preamble + [[line] for line in above]
    heading = None if table.has_header else next(filter(None, (_heading(line, form) for line in above[::-1])), None)
    if heading:
        table.names, table.has_header = heading, True
    skipped = [
        each for each, line in others.items() if re.search(r"[^\W\d]", line) or split_fields(line).keys() - {STAMP}
    ]
    if skipped := [each for each in skipped if _heading(others[each], form) != heading]:
        table.notes.append(
            f"Skipped {count(len(skipped), 'line')} unlike the others, "
            f"first on line {skipped[0]}: {others[skipped[0]].strip()[:60]!r}."
        )


def _usual_forms(lines: dict[int, Line]) -> list[Form]:
    """The sequences of fields that recur. Without labels, nothing would tell two such apart, so one is kept."""
    counts = Counter(tuple(line) for line in lines.values() if any(map(is_value, line.values())))
    most = max(counts.values(), default=0)
    forms = [form for form, times in counts.items() if times >= 3 and 200 * times > most]
    labelled = [form for form in forms if any(field.label for field in form)]
    bare = max(
        (form for form in forms if form not in labelled),
        key=lambda form: (form != (STAMP,), counts[form]),
        default=None,
    )
    if bare is None or (labelled and 4 * counts[bare] < most):
        return labelled
    return [form for form in forms if form == bare or (form in labelled and 4 * counts[form] > counts[bare])]


def _name_fields(forms: list[Form]) -> dict[Form, list[str]]:
    """The name of each field of each form. A label that several kinds of line use is qualified by their first."""
    leads = {form: next((field.label for field in form if field.label), "") for form in forms}
    users: dict[str, set[str]] = {}
    for form in forms:
        for field in form:
            users.setdefault(field.label, set()).add(leads[form])
    columns = {}
    for form in forms:
        names: list[str] = []
        for place, field in enumerate(form, 1):
            name = field.label or str(place)
            if field.label not in ("", leads[form]) and len(users[field.label]) > 1:
                name = f"{leads[form].rsplit(' ', 1)[0]} {name}"
            if field.label and field.rank:
                name += f" {field.rank + 1}"
            names.append(f"{name} ({field.unit.lstrip('*')})" if field.unit else name)
        columns[form] = names
    return columns


def _records(lines: dict[int, Line], columns: dict[Form, list[str]]) -> dict[int, dict[str, str]]:
    """Join the lines of one reading. It ends where a label comes again, the stamp changes, or other text follows."""
    records: dict[int, dict[str, str]] = {}
    record: dict[str, str] = {}
    for number, line in lines.items():
        cells = dict(zip(columns[tuple(line)], line.values(), strict=True))
        again = record.keys() & cells.keys()
        if STAMP in line and record.get("1") == line[STAMP]:
            again -= {"1"}
        elif again and "1" not in cells and "1" in record and number - 1 in lines and len(record) < 200:
            copy = next(copy for copy in range(2, 202) if all(f"{name}_{copy}" not in record for name in cells))
            cells, again = {f"{name}_{copy}": cell for name, cell in cells.items()}, set()  # under the same stamp
        if again or not record or (number - 1 not in lines and len(record) > 1 and STAMP not in line):
            record = records[number] = {}
        record.update(cells)
    return records


def _heading(line: str, form: Form) -> list[str]:
    """The names that `line` gives to the fields of `form`, if it does. The time stamp may go without one."""
    line = re.sub(rf"^\[?{DATE}\]?(?: ?->|>|:)?", "", line).strip()
    names = [name.strip() for name in re.split(r"[,;|\t]" if re.search(r"[,;|\t]", line) else r"\s+(?![(\[])", line)]
    names = names[: extent(names)]
    if names and len(names) < len(form):  # The time's name is joined to the first, as its value is.
        names[0] = re.sub(r"(?i)^(?:(?:date|time)\w*[ /]+)+(?=\w)", "", names[0])
    if not _are_names(names) or len(form) - len(names) not in (0, STAMP in form):
        return []
    return [""] * (len(form) - len(names)) + names


def _number(table: Table, form: Form) -> None:
    """Call values without labels by their places, if each has one, and else count them from 1 after the stamp."""
    places = {name: place for place, name in table.aliases.items()}
    names = [name for name, field in zip(table.names, form, strict=True) if field != STAMP]
    if not all(name in places for name in names):
        places = {name: str(number) for number, name in enumerate(names, 1)}
    table.names = [re.sub(r"^\d+", places[name], name) if name in names else "time" for name in table.names]
    table.aliases = {} if "1" in (places[name] for name in names) else {"1": table.names[0]}


def _places(grid: Grid, table: Table) -> dict[str, str]:
    """The columns by the numbers that they have when a line is split at its separator alone."""
    row, places = len(table.lines) // 2, {}
    left = [(name, column[row]) for name, column in zip(table.names, table.columns, strict=True) if column[row]]
    cells = dict(zip(grid.lines, grid.rows, strict=True)).get(table.lines[row], [])
    for place, cell in enumerate(cells[:200], 1):
        for index, (name, value) in enumerate(left if is_value(cell) else []):
            if cell.replace(",", ".").startswith(value):
                places[str(place)], left = name, left[index + 1 :]
                break
    return places
