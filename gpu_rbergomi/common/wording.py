"""The words of messages. Advice names flags in a shell, and arguments in Python."""

import json
import re
import shlex
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_IN_A_SHELL = ContextVar("in_a_shell", default=False)

# What moves a terminal's cursor, or reverses the direction of its text.
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


@contextmanager
def in_a_shell() -> Iterator[None]:
    token = _IN_A_SHELL.set(True)
    try:
        yield
    finally:
        _IN_A_SHELL.reset(token)


def either(*, shell: str, python: str) -> str:
    return shell if _IN_A_SHELL.get() else python


def named(name: str) -> str:
    """`--max-paths`, or `max_paths`."""
    return either(shell="--" + name.replace("_", "-"), python=name)


def keyword(name: str) -> str:
    """`--date`, or `date=`: for a sentence in which the bare name would pass for a word."""
    return either(shell=named(name), python=f"{name}=")


def argument(name: str, value: str | float | bool) -> str:
    """`--date-order dmy`, or `date_order="dmy"`."""
    if isinstance(value, bool):
        return either(shell=named(name if value else f"no_{name}"), python=f"{name}={value}")
    shell = f"{named(name)} {shlex.quote(str(value))}"
    return either(shell=shell, python=f"{name}={json.dumps(value, ensure_ascii=False)}")


def choices(name: str, *values: str) -> str:
    return listed((argument(name, value) for value in values), "or")


def column_as(meaning: str, header: str) -> str:
    """How to have a column read with this meaning."""
    header = header.strip()
    mapping = json.dumps({meaning: header}, ensure_ascii=False)
    shell = f"--column {shlex.quote(f'{meaning}={header}')}"
    return visible(either(shell=shell, python=f"columns={mapping}"))


def code_as(header: str, word: str) -> str:
    """How to say which of a column's codes stands for this word."""
    mapping = json.dumps({header: {"CODE": word}}, ensure_ascii=False)
    shell = f"--code {shlex.quote(f'{header}:CODE={word}')}"
    return visible(either(shell=shell, python=f"codes={mapping}"))


def listed(words: Iterable[str], joiner: str = "and") -> str:
    *others, last = words
    return f"{', '.join(others)} {joiner} {last}" if others else last


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def visible(text: str) -> str:
    r"""With its control characters spelt out, as `\x1b`."""
    return _CONTROL.sub(lambda match: match[0].encode("unicode_escape").decode(), text)
