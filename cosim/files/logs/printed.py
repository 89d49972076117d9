"""Lines that a program printed for people to read, such as "10:00:02.125 -> Temp: 21.5 C, RH: 40%", as a table."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from cosim.files.tables.cells import CLOCK, UNIT, is_date, is_names, is_value
from cosim.files.tables.dialect import COMMENT, MAX_CELLS, SPACE, Grid, too_many_cells
from cosim.files.tables.header import extent
from cosim.files.tables.names import settle_names
from cosim.files.tables.table import Table
from cosim.files.text.decoding import count

_MONTH = "(?:Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)[a-z]*"
_DAY = rf"(?:\d{{1,4}}(?:-\d\d?-|/\d\d?/|\.\d\d?\.|[- ]{_MONTH}[- ])\d{{1,4}}|{_MONTH} \d\d?,? \d{{4}})"
_CLOCK = CLOCK.pattern.replace("[.,:]", "[.:]")
_DATE = (
    rf"(?>{_DAY}[T ]+\d\d:\d\d:\d\d,\d{{3}}(?= )|(?:[A-Z][a-z]{{2}} )?{_MONTH} +\d\d? {_CLOCK} \d{{4}}"
    rf"|(?:{_DAY}[T_ ]+)?{_CLOCK}|{_DAY})"
)
_NUMBER = r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?|-?(?:nan|NaN|NAN|inf|ovf|null|None)"
_TOKEN = re.compile(
    rf"(?<![\w.^])(?<!\w-)(?:(?P<date>{_DATE})(?![\w.])"
    rf"|(?P<number>(?>{_NUMBER}))(?P<unit>%|[°*]?[^\W\d]{{0,7}}(?:/\w{{1,3}}(?:\^\d)?)?)(?![\w-]))"
    r"""|(?<=[:=]) ?["']?(?!(?:nan|NaN|NAN|inf|ovf|null|None)[^\W\d]?\b)"""
    r"""(?P<word>(?:[^\W\d]|\d+[^\W\d]+\d|\d+-\w)[\w.-]*+)(?! ?["']?[:=])(?=["',;|}\s]|$)"""
)
_MARKED_STAMP = re.compile(rf"\[{_DATE}\]|{_DATE}(?: ?->|>|: )")
_STAMP_AND_MORE = re.compile(rf"{_MARKED_STAMP.pattern}|{_DATE}(?: - | +[+-]?\.?\d)")
# Commas that cannot be decimal ones: after a number, between two with points, or between whole numbers.
_LIST = re.compile(r"[+-]?\d[^\s,]*,|-?\d*\.\d+,[\d,-]*\.[\d.,-]+|-?\d+(?:,-?\d{1,2}|,-?\d{4,}){2,}")
# A label and its number, and not a time of day or a hardware address.
_LABELLED = re.compile(
    r"""(?<![\w:])[^\W\d_][^:=,;|\t]{0,30}(?:[:=] |=|(?<! \d)(?<! \d\d)(?<!\dT\d\d):) *["']?[+-]?\.?\d[\d.]*+(?!\w?:)"""
)
_ENDS_LABEL = re.compile(r"""[\])]?(?: ?\([^()]*\))?["']? ?[:=]""")


class _Field(NamedTuple):
    """A value's place in its line."""

    label: str
    rank: int  # among those of one label
    unit: str


_STAMP = _Field("", -1, "")
_Line = dict[_Field, str]
_Form = tuple[_Field, ...]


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

    return 2 * sum(map(is_mixed, rows)) > len(rows)


def _are_names(row: list[str]) -> bool:
    return is_names(row) and not any(re.search("[:=]", cell) for cell in row)


def read_printed(text: str, grid: Grid, path: Path) -> Table | None:
    """A column for each label, or for each place where there is none. None if the lines have too little in common."""
    texts = {
        number: line for number, line in enumerate(text.split("\n"), 1) if line.strip() and not COMMENT.match(line)
    }
    lines = dict(zip(texts, map(_split, _with_points([line[:100_000] for line in texts.values()])), strict=True))
    forms = _name_fields(_usual_forms(lines))
    kept = {number: line for number, line in lines.items() if tuple(line) in forms}
    if 4 * len(kept) <= sum(map(bool, lines.values())):
        return None
    records = _records(kept, forms)
    names = list(dict.fromkeys(name for form in forms.values() for name in form))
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


def _with_points(lines: list[str]) -> list[str]:
    """Turn decimal commas into points, where labels show that each has one number."""
    sample = "\n".join(lines[len(lines) // 2 :][:60])
    if re.search(r"[:=] ?-?\d+,\d", sample) and not re.search(r"[:=] ?-?\d+(?:\.|,\d+,-?)\d", sample):
        return [re.sub(r"(?<=\d),(?=\d)", ".", line) for line in lines]
    return lines


def _use_other_lines(table: Table, others: dict[int, str], form: _Form) -> None:
    """The nearest line above the rows that can be their header is that. The rest are noted as skipped."""
    above = [line for number, line in others.items() if number < table.lines[0]]
    table.preamble = table.preamble + [[line] for line in above]
    heading = None if table.has_header else next(filter(None, (_heading(line, form) for line in above[::-1])), None)
    if heading:
        table.names, table.has_header = heading, True
    skipped = [each for each, line in others.items() if re.search(r"[^\W\d]", line) or _split(line).keys() - {_STAMP}]
    if skipped := [each for each in skipped if _heading(others[each], form) != heading]:
        table.notes.append(
            f"Skipped {count(len(skipped), 'line')} unlike the others, "
            f"first on line {skipped[0]}: {others[skipped[0]].strip()[:60]!r}."
        )


def _split(line: str) -> _Line:
    """The values of a line, each under the words that stand before it."""
    fields: _Line = {}
    gaps, values, units, end = [], [], [], 0
    for found in _TOKEN.finditer(line):
        gap = line[end : found.start()]
        if found["number"] and _ENDS_LABEL.match(line, found.end()) and re.search(r"[^\W\d][ \[(#]{1,2}$", gap):
            continue  # The number is part of a label, as in "Sensor 2:".
        gaps.append(gap)
        values.append(found["date"] or found["number"] or found["word"])
        units.append(found["unit"] or "")
        end = found.end()
    gaps.append(line[end:] + ",")
    label, ranks = "", Counter[str]()
    for index, value in enumerate(values):
        is_after_number = index > 0 and not units[index - 1] and next(reversed(fields)) != _STAMP
        label = _between(gaps[index], is_after_number)[1] or label
        if not index and not label and ":" in value:
            fields[_STAMP] = value
        else:
            fields[_Field(label, ranks[label], units[index] or _between(gaps[index + 1], True)[0])] = value
            ranks[label] += 1
    return fields


@lru_cache(1000)
def _between(gap: str, may_start_with_unit: bool) -> tuple[str, str]:
    """The unit of the value before `gap`, and the label of the value after it."""
    unit = ""
    first = re.match(r" ?([^\s,;|:=\"'{}\[\]>-]+)(\s*[:=])?", gap)
    rest = gap[first.end() :] if first else ""
    if may_start_with_unit and first and not first[2] and (UNIT.fullmatch(first[1]) or re.match(r"[,;|\t]|  ", rest)):
        unit, gap = first[1], rest
    label = " ".join(re.sub(r"""->|[,;|:=>"'{}]""", " ", gap).split()).lstrip("[]() -").rstrip("[( -")
    return unit, label if re.search(r"\w", label) else ""


def _usual_forms(lines: dict[int, _Line]) -> list[_Form]:
    """The sequences of fields that recur. Without labels, nothing would tell two such apart, so one is kept."""
    counts = Counter(tuple(line) for line in lines.values() if any(map(is_value, line.values())))
    most = max(counts.values(), default=0)
    forms = [form for form, times in counts.items() if times >= 3 and 200 * times > most]
    labelled = [form for form in forms if any(field.label for field in form)]
    bare = max(
        (form for form in forms if form not in labelled),
        key=lambda form: (form != (_STAMP,), counts[form]),
        default=None,
    )
    if bare is None or (labelled and 4 * counts[bare] < most):
        return labelled
    return [form for form in forms if form == bare or (form in labelled and 4 * counts[form] > counts[bare])]


def _name_fields(forms: list[_Form]) -> dict[_Form, list[str]]:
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


def _records(lines: dict[int, _Line], columns: dict[_Form, list[str]]) -> dict[int, dict[str, str]]:
    """Join the lines of one reading. It ends where a label comes again, the stamp changes, or other text follows."""
    records: dict[int, dict[str, str]] = {}
    record: dict[str, str] = {}
    for number, line in lines.items():
        cells = dict(zip(columns[tuple(line)], line.values(), strict=True))
        again = record.keys() & cells.keys()
        if _STAMP in line and record.get("1") == line[_STAMP]:
            again -= {"1"}
        if again or not record or (number - 1 not in lines and len(record) > 1 and _STAMP not in line):
            record = records[number] = {}
        record.update(cells)
    return records


def _heading(line: str, form: _Form) -> list[str]:
    """The names that `line` gives to the fields of `form`, if it does. The time stamp may go without one."""
    line = re.sub(rf"^\[?{_DATE}\]?(?: ?->|>|:)?", "", line).strip()
    names = [name.strip() for name in re.split(r"[,;|\t]" if re.search(r"[,;|\t]", line) else r"\s+(?![(\[])", line)]
    names = names[: extent(names)]
    if names and len(names) < len(form):  # The time's name is joined to the first, as its value is.
        names[0] = re.sub(r"(?i)^(?:(?:date|time)\w*[ /]+)+(?=\w)", "", names[0])
    if not _are_names(names) or len(form) - len(names) not in (0, _STAMP in form):
        return []
    return [""] * (len(form) - len(names)) + names


def _number(table: Table, form: _Form) -> None:
    """Call values without labels by their places, if each has one, and else count them from 1 after the stamp."""
    places = {name: place for place, name in table.aliases.items()}
    names = [name for name, field in zip(table.names, form, strict=True) if field != _STAMP]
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
