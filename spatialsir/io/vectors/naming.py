"""The district of each feature: namesakes are told apart, but not one district's pieces."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence

from spatialsir.errors import listed, warn
from spatialsir.io.vectors.fields import Field, Role, is_missing, judged, likely_names
from spatialsir.io.vectors.layers import Fields
from spatialsir.names import matching
from spatialsir.remedies import option

_MOSTLY = 0.8  # A field with so many values for each feature names them, and does not group them.
_TELLING_ROLES = (Role.NAME, Role.KIND, Role.TOKEN, Role.CODE, Role.WORDS)


def district_names(
    fields: Fields, rows: Sequence[int], name: str | None, source: str
) -> list[str] | None:
    """The names of the features in `rows`, from the field `name` or else from the likely one.

    Fields are judged on the whole layer, so that the choice does not depend on the rows.
    """
    known = [field for field in judged(fields) if any(fields[field.key][row] for row in rows)]
    likely = likely_names(known)
    key = matching("field", name, fields, source) if name else likely and likely.key
    if not key:
        return None
    names = {row: fields[key][row] or f"feature {number}" for number, row in enumerate(rows, 1)}
    chosen = next((field for field in known if field.key == key), None)
    if chosen is not None and len(set(names.values())) < len(names):
        others = [field for field in known if field is not chosen]
        if name and not (chosen is likely and _names_features(chosen, len(fields[key]))):
            # The field groups features. Only GID_2 or NAME_1 can show that two NAME_2 differ.
            others = [field for field in others if 0 <= field.level <= chosen.level]
        namesakes = _Namesakes(fields, key, others)
        names = namesakes.told_apart(names)
        if not name:
            namesakes.report_doubts(source)
    return list(names.values())


def _names_features(field: Field, features: int) -> bool:
    return field.is_usual or field.distinct >= _MOSTLY * features


class _Namesakes:
    """Tells from the other fields which features of one name are different districts."""

    def __init__(self, fields: Fields, key: str, others: Sequence[Field]) -> None:
        self._fields = fields
        self._key = key
        self._others = [field for field in others if field.role in _TELLING_ROLES]
        self._shared = {field.key: self._shared_values(field) for field in self._others}
        self._doubts: dict[str, str] = {}  # By name, the field that might have told them apart.

    def told_apart(self, names: dict[int, str]) -> dict[int, str]:
        """The names by row, with those of namesakes made longer."""
        rows_of = defaultdict(list)
        for row, name in names.items():
            rows_of[name].append(row)
        taken = set(rows_of)
        renamed = dict(names)
        for name, rows in sorted(rows_of.items()):
            districts = self._districts(name, rows) if len(rows) > 1 else []
            if len(set(districts)) > 1:
                longer = self._longer_names(name, rows, districts, taken)
                renamed.update(zip(rows, longer, strict=True))
                taken.update(longer)
        return renamed

    def report_doubts(self, source: str) -> None:
        """Warn of the features that were taken for one district, though they may not be."""
        if self._doubts:
            field = next(iter(self._doubts.values()))
            warn(
                f"In {source}, {len(self._doubts)} names ({listed(self._doubts, 5)}) each belong "
                f"to several features, which differ in {field!r} but are taken as one district. "
                f"Give {option('name', field)} to part them, or {option('name', self._key)} if "
                "that is right."
            )

    def _shared_values(self, field: Field) -> set[str]:
        """The values that go with more than one name, as that of an area above them does."""
        first_name: dict[str, str] = {}
        pairs = zip(self._fields[field.key], self._fields[self._key], strict=True)
        shared = {cell for cell, name in pairs if first_name.setdefault(cell, name) != name}
        return {cell for cell in shared if not is_missing(cell)}

    def _cells(self, field: Field, rows: Sequence[int]) -> list[str]:
        return [self._fields[field.key][row] for row in rows]

    def _filled(self, rows: Sequence[int]) -> list[Field]:
        return [each for each in self._others if not any(map(is_missing, self._cells(each, rows)))]

    def _districts(self, name: str, rows: Sequence[int]) -> list[tuple[str, ...]]:
        """For each feature, values that are the same just for the pieces of one district."""
        filled = self._filled(rows)
        # A district's own code settles it, either way.
        telling = [field for field in filled if self._is_own_code(field)]
        if not telling:
            differing = [field for field in filled if len(set(self._cells(field, rows))) > 1]
            telling = [field for field in differing if self._tells_apart(field)]
            if differing and not telling:
                self._doubts[name] = differing[0].key
        return list(zip(*(self._cells(field, rows) for field in telling), strict=True))

    def _is_own_code(self, field: Field) -> bool:
        return field.role is Role.CODE and field.distinct > 1 and not self._shared[field.key]

    def _tells_apart(self, field: Field) -> bool:
        """Words under an unknown key might name an island, unless other districts have them too."""
        return field.role is not Role.WORDS or bool(self._shared[field.key])

    def _longer_names(
        self, name: str, rows: Sequence[int], districts: Sequence[tuple[str, ...]], taken: set[str]
    ) -> list[str]:
        count = len(set(districts))
        for names in self._candidates(name, rows):
            one_each = len(set(names)) == len(set(zip(names, districts, strict=True))) == count
            if one_each and taken.isdisjoint(set(names) - {name}):
                return names
        return [f"{name} ({', '.join(values)})" for values in districts]

    def _candidates(self, name: str, rows: Sequence[int]) -> Iterator[list[str]]:
        """Longer names for some features, the most readable first."""
        by_role = defaultdict(list)
        for field in sorted(self._filled(rows), key=lambda each: (each.is_variant, each.distinct)):
            by_role[field.role].append(self._cells(field, rows))
        areas = by_role[Role.NAME] + by_role[Role.WORDS]
        with_kinds = [[f"{name} {kind}" for kind in kinds] for kinds in by_role[Role.KIND]]
        codes = sorted(by_role[Role.TOKEN] + by_role[Role.CODE], key=_awkwardness)
        yield from (cells for cells in by_role[Role.NAME] if all(name in cell for cell in cells))
        yield from with_kinds
        for qualifiers in (areas, codes):
            for stems in ([name] * len(rows), *with_kinds):
                for cells in qualifiers:
                    yield [f"{stem} ({cell})" for stem, cell in zip(stems, cells, strict=True)]


def _awkwardness(codes: Sequence[str]) -> tuple[bool, int]:
    """An abbreviation reads better than a number, and a short code than a long one."""
    return not all(code.isalpha() for code in codes), max(map(len, codes))
