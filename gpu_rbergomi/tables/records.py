"""JSON: a list of records, one record a line, or what pandas and web services make of them."""

import json
import re
from collections.abc import Iterator
from typing import Any

from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.tables.table import Table, check_size

Record = dict[str, Any]

_START = re.compile(r'\s*(\[\s*(\{|\[|\]\s*$)|\{\s*["}])')
_SIDES = {"calls": "call", "puts": "put"}


def is_json(text: str) -> bool:
    return bool(_START.match(text))


def read(text: str, source: str) -> Table:
    """Rows are numbered from 1."""
    try:
        records = list(_records(_parsed(text, source), {}))
    except RecursionError:
        raise InputError(f"{source} is JSON that is nested too deeply.") from None
    if not records:
        raise InputError(f"{source} is JSON, but holds no list of records.")
    header = list(dict.fromkeys(key for record in records for key in record))
    check_size(source, len(records), len(header))
    columns = [[record.get(key) for record in records] for key in header]
    return Table(source, header, columns, range(1, len(records) + 1))


def _parsed(text: str, source: str) -> Any:
    def loads(part: str) -> Any:
        return json.loads(part, parse_constant=lambda word: None if word == "NaN" else word)

    try:
        return loads(text)
    except json.JSONDecodeError as whole:
        try:
            return [loads(line) for line in text.split("\n") if line.strip()]
        except json.JSONDecodeError:
            raise InputError(f"{source} is not valid JSON: {whole}.") from None


def _records(content: Any, outer: Record) -> Iterator[Record]:
    """Each also has the plain values of the objects around it, such as a date or a spot."""
    if isinstance(content, list):
        for item in content:
            if isinstance(item, dict):
                yield from list(_records(item, outer)) or [outer | _flat(item)]
    elif isinstance(content, dict):
        if rows := _pandas_rows(content):
            yield from (outer | row for row in rows)
            return
        outer = outer | {k: v for k, v in content.items() if not isinstance(v, dict | list)}
        for key, value in content.items():
            side = {"option_type": _SIDES[key.lower()]} if key.lower() in _SIDES else {}
            yield from _records(value, outer | side)


def _pandas_rows(content: Record) -> list[Record]:
    """From the forms that hold columns, or rows by their labels. Empty for any other."""
    values = list(content.values())
    names = content.get("columns")
    if isinstance(names, list) and isinstance(content.get("data"), list):
        rows = (row for row in content["data"] if isinstance(row, list))
        return [dict(zip(map(str, names), row, strict=False)) for row in rows]
    if len(values) < 2 or len({type(each) for each in values}) > 1:
        return []
    if isinstance(values[0], list) and len(set(map(len, values))) == 1:
        values = [dict(enumerate(each)) for each in values]
    if not isinstance(values[0], dict) or any(each.keys() != values[0].keys() for each in values):
        return []
    if any(isinstance(cell, dict | list) for each in values for cell in each.values()):
        return []
    if all(key.isdigit() for key in content):
        return values
    return [dict(zip(content, (each[i] for each in values), strict=True)) for i in values[0]]


def _flat(record: Record) -> Record:
    """An inner object's values come up under their own names, where those are free."""
    flat = {key: value for key, value in record.items() if not isinstance(value, dict)}
    for key, inner in record.items():
        for name, value in _flat(inner).items() if isinstance(inner, dict) else ():
            flat[f"{key}.{name}" if name in flat else name] = value
    return {key: json.dumps(v) if isinstance(v, list) else v for key, v in flat.items()}
