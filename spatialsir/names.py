"""Matching names as people write them, with or without accents, capitals and articles in front."""

from __future__ import annotations

import collections
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from spatialsir.errors import unknown

_LONGEST_NAME = 200  # Characters. Anything longer is compared only as it stands.
# Letters that Unicode does not take for a plain one with an accent.
_STROKED = str.maketrans({"ø": "o", "ł": "l", "đ": "d", "ı": "i", "æ": "ae", "œ": "oe"})
_KINDS = {
    "province": "autonomous province|provincia autonoma|p a|province|provincia|provincie|provinz"
    "|prov|citta metropolitana|metropolitan city",
    "county": "county|condado|co",
    "city": "city|ciudad|citta|ville|stadt|kreisfreie stadt",
    "district": "district|distrito|distretto|bezirk|landkreis|kreis",
    "region": "region|regione|regiao",
    "municipality": "municipality|municipio|municipi|comune|commune|gemeinde|kommune|concelho",
    "department": "department|departement|departamento",
    "state": "state|estado",
    "other": "area|parish|borough|prefecture|governorate|oblast|canton|kanton",
}
_KIND_OF = {word: kind for kind, words in _KINDS.items() for word in words.split("|")}
_LINKS = frozenset(
    re.findall(r"\w+", "of the and d de del della dell nell di do da du des e y et und")
)
_LEADING_CODE = re.compile(r"([a-z]{0,4}\d[\da-z.]*)[\s:_–-]+(?=[^\W\d])")
# In "Rioja, La" the article belongs to the name. In "Orleans, LA" it is a state, so both are tried.
_LATE_ARTICLE = re.compile(r"(?:, | \()(a|as|o|os|el|els|es|la|las|le|les|los|sa|ses|the)\)?$")
_QUALIFIER = re.compile(r"[(\[]([^()\[\]]*)[)\]]|,([^,]*)$")


def plain(text: object) -> str:
    """A name without its accents, letter case and spare spaces, for matching."""
    letters = unicodedata.normalize("NFKD", str(text).replace("’", "'").casefold())
    return " ".join("".join(c for c in letters if not unicodedata.combining(c)).split())


def words_of(text: object) -> str:
    """A name's words in a fixed order, so that "Salines, ses" is "ses Salines"."""
    return " ".join(sorted(re.findall(r"[\w+]+", plain(text))))


def as_names(names: str | Iterable[str] | None) -> tuple[str, ...]:
    """One name, several or none."""
    if names is None:
        return ()
    is_one = isinstance(names, str) or not isinstance(names, Iterable)
    return (str(names),) if is_one else tuple(map(str, names))


def matching(kind: str, wanted: object, names: Iterable[str], where: str = "") -> str:
    """The one of `names` that is `wanted`: exactly, or apart from accents, case and word order."""
    names = list(names)
    if wanted in names:
        return str(wanted)
    for form in (plain, words_of):
        matches = [name for name in names if form(name) == form(wanted)]
        if len(matches) == 1:
            return matches[0]
    raise unknown(kind, wanted, names, where)


class _Reading(NamedTuple):
    """A name taken apart: "Lodi", the kind "province", and any code or other qualifier."""

    core: str
    kind: str | None
    qualifiers: frozenset[str]

    def fits(self, other: _Reading) -> bool:
        """One may say more than the other, but they may not disagree."""
        same_kind = self.kind == other.kind or not (self.kind and other.kind)
        return same_kind and (
            self.qualifiers <= other.qualifiers or other.qualifiers <= self.qualifiers
        )


class Gazetteer:
    """The names of places, looked up as other publishers write them.

    "098 Lodi", "Provincia di Lodi" and "Lodi (LO)" are all "Lodi". Mere likeness is no match.
    """

    def __init__(self, names: Sequence[str]) -> None:
        self.names = names
        self._spellings: dict[tuple[int, str], list[int]] = collections.defaultdict(list)
        self._readings: dict[str, list[tuple[int, _Reading]]] = collections.defaultdict(list)
        for index, name in enumerate(names):
            for form in enumerate(_forms(name)):
                self._spellings[form].append(index)
            for reading in _readings(name):
                self._readings[reading.core].append((index, reading))

    def spellings(self, label: str) -> list[int]:
        """The names that have the label's words, by the strictest comparison that finds any."""
        forms = (form for form in enumerate(_forms(label)) if form[1])
        return next((self._spellings[form] for form in forms if form in self._spellings), [])

    def candidates(self, label: str) -> list[int]:
        """The indices of the names that a label could mean."""
        return self.spellings(label) or sorted(
            {
                index
                for reading in _readings(label)
                for index, known in self._readings.get(reading.core, ())
                if reading.fits(known)
            }
        )


def districts_named(labels: Iterable[object], districts: Sequence[str]) -> list[int | None]:
    """The district that each label means, if there is just one.

    "Provincia di Lodi" is Lodi, unless another label spells that district's own name.
    """
    gazetteer = Gazetteer(districts)
    texts = [str(label) for label in labels]
    spelt = [_only(gazetteer.spellings(text)) for text in texts]
    taken = set(spelt)
    loosely = (_only(gazetteer.candidates(text)) for text in texts)
    return [
        loose if exact is None and loose not in taken else exact
        for exact, loose in zip(spelt, loosely, strict=True)
    ]


def _only(indices: list[int]) -> int | None:
    return indices[0] if len(indices) == 1 else None


def _words(text: str) -> list[str]:
    """A spreadsheet drops the zeros in front of a code."""
    words = re.findall(r"[^\W_]+", plain(text).translate(_STROKED))
    return [word.lstrip("0") or "0" if word.isdigit() else word for word in words]


def _forms(name: str) -> Iterator[str]:
    yield name
    yield plain(name)
    words = _words(name)
    yield " ".join(sorted(words))
    yield "".join(words) if all(map(str.isalpha, words)) else ""


def _readings(name: str) -> Iterator[_Reading]:
    if len(name) > _LONGEST_NAME:
        return
    text = plain(name)
    for form in dict.fromkeys([text, _LATE_ARTICLE.sub(r" \1", text)]):
        yield from _taken_apart(form)


def _taken_apart(text: str) -> Iterator[_Reading]:
    notes = [" ".join(_words("".join(groups))) for groups in _QUALIFIER.findall(text)]
    text = _QUALIFIER.sub(" ", text)
    if code := _LEADING_CODE.match(text):
        notes.append(" ".join(_words(code[1])))
        text = text[code.end() :]
    noted_kind = next((_KIND_OF[note] for note in notes if note in _KIND_OF), None)
    qualifiers = frozenset(note for note in notes if note and note not in _KIND_OF)
    for in_one_language in text.split("/"):
        for words, kind in _without_kind(_words(in_one_language)):
            if core := " ".join(sorted(word for word in words if word not in _LINKS)):
                yield _Reading(core, noted_kind or kind, qualifiers)


def _without_kind(words: list[str]) -> Iterator[tuple[list[str], str | None]]:
    """The words as they are, since "Carson City" is a name, and without a kind at either end."""
    yield words, None
    for count in (1, 2):
        for kind, rest in [(words[:count], words[count:]), (words[-count:], words[:-count])]:
            if " ".join(kind) in _KIND_OF:
                yield rest, _KIND_OF[" ".join(kind)]
