"""What each field of an outline holds, by its key and its values, and which has the names."""

from __future__ import annotations

import enum
import re
from collections.abc import Sequence
from typing import NamedTuple

from spatialsir.io.vectors.layers import Fields
from spatialsir.names import plain


class Role(enum.Enum):
    """What a field says of a feature."""

    NAME = enum.auto()  # Its name or that of an area above it, as the key tells.
    WORDS = enum.auto()  # Words under a key that tells nothing.
    KIND = enum.auto()  # Such as "city" or "County".
    CODE = enum.auto()
    TOKEN = enum.auto()  # Looks like a code, under a key that does not say so.
    OTHER = enum.auto()  # A measure, a row's number, a note, or which piece of a district it is.


class Field(NamedTuple):
    """A field, as judged on a whole layer."""

    key: str
    role: Role
    distinct: int
    in_words: bool
    is_usual: bool  # Plainly "name", in some language.
    is_variant: bool  # Another spelling, or a former name.
    level: int  # The number in a key such as NAME_2, or else -1.
    depth: int  # The place in `_UNITS` of the unit in its key, or else -1.


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_USUAL = _words("name nombre nom nome naam navn namn nazwa nazev nimi nameunit shapename")
_NAME_WORDS = _USUAL | _words("nm nam nama nomgeo den denominazione gen label libelle")
_NAME_IN_WORD = re.compile(r"name|naam|navn|namn|nombre|^nom|nmw?$")
_VARIANTS = re.compile(r"^(var|alt|ref|abb|old|form|loc|sort|long|nl$)|lsad|nmw$")
# From the coarsest to the finest.
_UNITS = (
    _words("continent country nation cntry sovereignt pais folder"),
    _words("state st region regione reg ccaa estado land canton oblast governorate division"),
    _words("province provincia prov department departement departamento dept prefecture"),
    _words("county cnty district distrito dist kreis lga"),
    _words("municipality municipio mun commune comune com concelho gemeinde chiefdom city town"),
    _words("ward parish freguesia barrio borough village tract neighbourhood neighborhood"),
)
_BELOW_A_STATE = 2  # As a level, and as a depth in `_UNITS`.
_KIND_WORDS = _words("type engtype lsad tipo kind class bez category designation")
_CODE_WORDS = _words("cd cod codigo iso fips gid ags insee istat ine hasc key nuts zip")
_CODE_IN_WORD = re.compile(r"code|geoid|shapeid|fips|zcta|(?<=..)(cd|fp)$")
_ROW_NUMBER = re.compile(r"(ogc_|orig_)?fid|objectid|oid|gid$|cartodb|index|row|globalid|uuid|@id")
_OTHER_WORDS = _words(
    "area length leng len perimeter km ha lat lon long latitude longitude x y pop population "
    "date year updated note notes comment description desc source url color colour fill stroke "
    "style part piece island islands isla isola ile islet polygon"
)
_OTHER_IN_WORD = re.compile(r"area$|^pop|^aland|^awater")
_PIECES = re.compile(r"mainland|island|islet|exclave|enclave", re.IGNORECASE)
_MISSING = _words("NA N/A -99 null None NULL")
_LONGEST_NAME = 100
_LONGEST_ABBREVIATION = 3
_SHORTEST_NUMERIC_CODE = 4  # Digits. Shorter ids are more likely to count rows.
_SAMPLE = 200  # Distinct values are enough to tell words from codes.
# Namesakes leave a field of names with fewer values than there are features.
_ABOUT_AS_FINE = 0.75


def is_missing(cell: str) -> bool:
    """Whether a cell says nothing."""
    return not cell or cell in _MISSING


def judged(fields: Fields) -> list[Field]:
    """Every field that has a value."""
    return [_judged(key, cells) for key, cells in fields.items() if any(cells)]


def _judged(key: str, cells: Sequence[str]) -> Field:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", key)
    words = re.findall(r"[^\W\d_]+", plain(spaced))
    values = [cell for cell in dict.fromkeys(cells) if not is_missing(cell)]
    number = re.search(r"(?<!\d)\d(?!\d)", key)
    depths = [depth for depth, units in enumerate(_UNITS) if units.intersection(words)]
    is_usual = plain(key) in _USUAL
    sample = values[:_SAMPLE]
    in_words = 2 * sum(map(_is_word, sample)) > len(sample)
    names_a_unit = bool(depths or (number and {"adm", "admin"}.intersection(words)))
    is_row_number = plain(key) == "id" and _are_row_numbers(values, len(cells))
    return Field(
        key,
        Role.OTHER if is_row_number else _role(plain(key), words, sample, in_words, names_a_unit),
        len(values),
        in_words,
        is_usual,
        is_variant=any(map(_VARIANTS.search, words)),
        level=int(number[0]) if number else -1,
        depth=max(depths, default=-1),
    )


def _role(
    key: str, words: list[str], sample: list[str], in_words: bool, names_a_unit: bool
) -> Role:
    says_name = bool(_NAME_WORDS.intersection(words)) or any(map(_NAME_IN_WORD.search, words))
    if _is_other(key, words, says_name):
        return Role.OTHER
    if _KIND_WORDS.intersection(words):
        return Role.KIND if in_words and not all(map(_PIECES.search, sample)) else Role.OTHER
    if _CODE_WORDS.intersection(words) or any(map(_CODE_IN_WORD.search, words)):
        return Role.NAME if says_name and in_words else Role.CODE
    if in_words and "id" not in words:
        return Role.NAME if says_name or names_a_unit else Role.WORDS
    numbers_a_unit = names_a_unit and len(set(words) - {"no", "nr", "num"}) == 1
    is_token = says_name or numbers_a_unit or "id" in words or _are_tokens(sample)
    return Role.TOKEN if is_token else Role.OTHER


def _is_other(key: str, words: list[str], says_name: bool) -> bool:
    others = _OTHER_WORDS - {"area", "long", "x", "y"} if says_name else _OTHER_WORDS
    is_measure = not says_name and any(map(_OTHER_IN_WORD.search, words))
    return is_measure or bool(others.intersection(words) or _ROW_NUMBER.match(key))


def _is_word(cell: str) -> bool:
    """Names such as "Ward 12" have digits too, but apart from their letters."""
    if len(cell) > _LONGEST_NAME or re.search(r"^[{\[<]|://|^(True|False)$", cell):
        return False
    if cell.isascii() and cell.isupper() and len(cell) <= _LONGEST_ABBREVIATION:
        return False
    if re.search(r"\d|^[A-Z]{2}[.-][A-Z]{2}\b", cell):
        return bool(re.search(r"(^|\s)[^\W\d_]{3,}(\s|$)", cell))
    return any(letter.isalpha() for letter in cell)


def _are_tokens(values: Sequence[str]) -> bool:
    """Codes mix letters and digits, or have leading zeros. Other numbers may be measures."""
    if not all(re.fullmatch(r"[\w.-]{1,40}", value) for value in values):
        return False
    return any(re.search(r"^0\d|[A-DF-Za-df-z]|^[Ee]", value) for value in values)


def _are_row_numbers(values: Sequence[str], rows: int) -> bool:
    """Such as 0, 1, 2, or a server's "towns.1" and UUIDs."""
    if len(values) < rows:
        return False
    if all(re.fullmatch(r"0|[1-9]\d*", value) for value in values):
        return any(len(value) < _SHORTEST_NUMERIC_CODE for value in values)
    return all(re.fullmatch(r"\S{4,}[./]\d+|[\da-f-]{32,36}", value) for value in values)


def likely_names(fields: Sequence[Field]) -> Field | None:
    """The field that names the finest level: in words if any does, and else by a code."""
    names = [field for field in fields if field.role is Role.NAME]
    usual = max((field for field in fields if field.is_usual), key=_preference, default=None)
    if usual and not any(_displaces(field, usual) for field in names):
        return usual
    words = [field for field in fields if field.role is Role.WORDS]
    codes = [field for field in fields if field.role in (Role.CODE, Role.TOKEN)]
    best = _finest([each for each in names if not any(_is_below(field, each) for field in names)])
    # Words under an unknown key may be of a finer level, but a key such as NAME_2 settles it.
    if best is None or best.level < 0:
        best = _finer_of(best, _finest(words))
    if best is None or best.role is Role.WORDS:
        best = _finer_of(best, _finest(codes))
    return best or _finest([field for field in fields if field.in_words])


def _displaces(field: Field, usual: Field) -> bool:
    """Whether a field is better than "name": of a finer level, or in words where that has codes."""
    if usual.role is not Role.NAME:
        return field.distinct >= _ABOUT_AS_FINE * usual.distinct
    if field.is_variant:
        return False
    if field.level >= _BELOW_A_STATE:
        return usual.distinct < _ABOUT_AS_FINE * field.distinct
    # Namesakes lie in different states, so it takes many more values to show a finer level.
    is_a_level = field.level >= 0 or field.depth >= _BELOW_A_STATE
    return is_a_level and field.distinct > 2 * usual.distinct


def _is_below(field: Field, other: Field) -> bool:
    """Whether the keys put a field at a finer level than another, and its values allow that."""
    is_lower = field.level > other.level >= 0 or field.depth > other.depth >= 0
    return is_lower and not field.is_variant and 2 * field.distinct >= other.distinct


def _finer_of(first: Field | None, second: Field | None) -> Field | None:
    """The first, unless the second has more than twice its values or the first has only one."""
    if first is None or second is None:
        return first or second
    is_finer = second.distinct > 2 * first.distinct or second.distinct > first.distinct == 1
    return second if is_finer else first


def _finest(fields: Sequence[Field]) -> Field | None:
    most = max((field.distinct for field in fields), default=0)
    close = [field for field in fields if field.distinct >= _ABOUT_AS_FINE * most]
    return max(close, key=_preference, default=None)


def _preference(field: Field) -> tuple[bool, bool, int, int, int, bool]:
    is_english = plain(field.key).endswith("_en")
    is_name = field.role is Role.NAME
    return is_name, not field.is_variant, field.level, field.distinct, field.depth, is_english
