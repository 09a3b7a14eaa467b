"""Matching names as people write them, with or without accents, capitals and articles in front."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable

from spatialsir.errors import unknown


def plain(text: object) -> str:
    """A name without its accents, letter case and spare spaces, for matching."""
    letters = unicodedata.normalize("NFKD", str(text).replace("’", "'").casefold())
    return " ".join("".join(c for c in letters if not unicodedata.combining(c)).split())


def words_of(text: object) -> str:
    """A name's words in a fixed order, so that "Salines, ses" is "ses Salines"."""
    return " ".join(sorted(re.findall(r"[\w+]+", plain(text))))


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
