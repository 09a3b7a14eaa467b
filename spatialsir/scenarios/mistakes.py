"""The likely cause of a line that is not valid TOML. The parser only says where it stopped."""

from __future__ import annotations

import re

from spatialsir.errors import shown

_NUMBER = r"[-+]?\d+"
# What a value can look like, and what to write instead. The first that fits is taken.
_MISTAKES = [
    (
        r'"(?P<path>[^"]*\\[^"]*)"',
        "In double quotation marks a backslash starts an escape. Use / in the path, or single "
        "quotation marks: '{path}'",
    ),
    (r"[“”„‘’«»].*", "Those quotation marks are a word processor's. Use the straight ones: \""),
    (
        r"(?P<whole>[-+]?[1-9]\d{0,2}),(?P<part>\d{3})",
        "A number has no comma. Write {whole}{part}, or {whole}.{part} if that is meant",
    ),
    (
        rf"(?P<whole>{_NUMBER}),(?P<part>\d+(?:[eE]{_NUMBER})?)",
        "The decimal mark is a point. Write {whole}.{part}",
    ),
    (r"\d{1,3}(?:[,. ']\d{3})+", "Write the number without marks between its thousands"),
    (r"(?P<sign>[-+]?)(?P<part>\.\d+)", "A number starts with a digit. Write {sign}0{part}"),
    (r"(?P<whole>[-+]?\d+)\.", "A point needs a digit after it. Write {whole}.0"),
    (r"[\d.]+ ?%", "Write a share as a number from 0 to 1"),
    (r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}", "Write a real date as year-month-day: 2020-03-01"),
    (r"(?i:true|false|yes|no)", "Write true or false, in small letters"),
    (r"(?P<path>[^\"'\[{]*\\.*)", "A path needs single quotation marks: '{path}'"),
    (r"(?P<text>[^\"'\[{]+)", 'Text and expressions need quotation marks: "{text}"'),
    (r"[\[{].*(?<![\d.])0,\d.*", "The decimal mark is a point, and commas part the values"),
]


def explained(text: str, error: Exception) -> str:
    """What is wrong with a scenario's text, and how to mend it."""
    lines = text.split("\n")
    found = re.search(r"at line (\d+)", str(error))
    number = int(found[1]) if found else len(text.rstrip().split("\n"))
    line = lines[number - 1].strip(" \t")
    cause = _cause(line, str(error)) or f"{error}. Correct it; text needs quotation marks"
    return f"Line {number} is {shown(line)}. {cause}."


def _cause(line: str, complaint: str) -> str | None:
    if "overwrite" in complaint or "twice" in complaint:
        return "That name is given twice. Keep one, or write [[name]] for a section that repeats"
    outside_quotes = re.sub(r"\".*\"|'.*'|#.*", "", line)
    if re.search("[\u00a0\u2000-\u200d\u202f]", outside_quotes):
        return "It has a special space, as text copied from a page may. Type its spaces again"
    key, equals, value = line.partition("=")
    if not equals:
        is_pair = re.fullmatch(r"\w+\s*:.*", line)
        return "Write = between a key and its value" if is_pair else None
    if not re.fullmatch(r"[A-Za-z0-9_.-]+|\".*\"|'.*'", key.strip()):
        return "A key with a space or an accent needs quotation marks"
    value = re.sub(r"\s+#[^\"']*$", "", value).strip()
    if not value:
        return "It has no value. Give one, or remove the line"
    for pattern, remedy in _MISTAKES:
        if match := re.fullmatch(pattern, value):
            return remedy.format_map(match.groupdict())
    return _MISTAKES[0][1].partition(":")[0] if "\\" in value else None
