"""Who is susceptible, and which susceptible compartment everyone else belongs to.

docs/models.md states the rule. It rests on the flows alone, never on the order of anything.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Collection, Mapping
from typing import NamedTuple, NotRequired, TypedDict

from spatialsir.models.links import Link, distances, joined, nearest, reached, unlisted_carriers


class DeclaredArguments(TypedDict):
    """The arguments of `Model` that say who is who."""

    infected: tuple[str, ...]
    susceptible: str | Mapping[str, tuple[str, ...]]
    people: NotRequired[tuple[str, ...]]


class Declared(NamedTuple):
    """What the user has said of a model's compartments.

    `susceptible` pairs each that was named so with those said to belong to it. `main` is
    `Model.susceptible`, which may be no more than the first compartment.
    """

    compartments: tuple[str, ...]
    infected: tuple[str, ...]
    people: tuple[str, ...] | None
    main: str
    susceptible: tuple[tuple[str, tuple[str, ...]], ...]
    vaccinated: tuple[str, ...] = ()

    @property
    def arguments(self) -> DeclaredArguments:
        """The arguments of `Model` that say the same."""
        given = DeclaredArguments(
            infected=self.infected, susceptible=dict(self.susceptible) or self.main
        )
        if self.people:  # Left out by default, so that the files of release 1 resume.
            given["people"] = self.people
        return given


class Roles(NamedTuple):
    """The wholly susceptible compartments, one for each group or species, and what hangs on them.

    origins: for each compartment, the susceptible ones that its members belong to. It is several
        if the groups share it, and none for a reservoir.
    unlinked: compartments of people that no flow ties to any group.
    guessed: those that can be infected, and might be groups of their own, but are taken for
        partly immune.
    strays: those that are surely not people, in a model that does not say what is.
    unclear: the strays, and whatever else may not be people, such as larvae.
    vectors: what looks like mosquitoes, in such a model.
    """

    susceptible: tuple[str, ...]
    origins: Mapping[str, tuple[str, ...]]
    unlinked: frozenset[str]
    guessed: frozenset[str]
    strays: frozenset[str]
    unclear: frozenset[str]
    vectors: frozenset[str]


@functools.lru_cache(maxsize=256)
def roles_of(declared: Declared, links: tuple[Link, ...]) -> Roles:
    """Work the roles out."""
    graph = _Graph(declared, links)
    rivals = graph.less_susceptible()
    known = graph.vaccinated() | graph.recovered()
    susceptible = graph.susceptible_without(known | rivals.keys())
    strays = graph.strays()
    unclear = strays | graph.possible_larvae(susceptible)
    origins, unlinked = graph.origins(susceptible, unclear)
    guessed = {
        each for each in rivals.keys() - known if not graph.follows_recovery(each, rivals[each])
    }
    return Roles(
        susceptible=susceptible,
        origins=origins,
        unlinked=unlinked,
        guessed=frozenset(guessed),
        strays=strays,
        unclear=unclear,
        vectors=graph.vectors(),
    )


class _Graph:
    """A model's links, sorted into the kinds that the rule speaks of.

    Attributes:
        usual: the links that are not negligible.
        healthy: those of them that do not lead into an infected compartment.
        sources: the compartments that can be infected.
        assigned: those that the user has put under a susceptible one, and which that is.
        certain: those that are susceptible whatever else the flows say.
        naive: those that people reach without ever being ill or vaccinated.
    """

    def __init__(self, declared: Declared, links: tuple[Link, ...]) -> None:
        self.declared = declared
        self.links = links
        self.people = frozenset(declared.people or declared.compartments)
        self.infected = {*declared.infected, *unlisted_carriers(links, declared.infected)}
        self.usual = [link for link in links if not link.negligible]
        infections = [
            link
            for link in links
            if link.target in self.infected and link.source not in (None, *self.infected)
        ]
        self.infections = [link for link in infections if not link.negligible] or infections
        self.sources = {link.source for link in self.infections if link.source}
        named = {name for name, _ in declared.susceptible}
        self.assigned = {each: name for name, own in declared.susceptible for each in own}
        self.certain = named | (self.sources & {declared.main})
        self.healthy = [link for link in self.usual if link.target not in self.infected]
        unvaccinated = [link for link in self.healthy if not link.vaccinates]
        born = [link.target for link in unvaccinated if link.source is None and link.target]
        self.naive = reached([*self.certain, *born], unvaccinated)

    def susceptible_without(self, immune: set[str]) -> tuple[str, ...]:
        """The compartments that can be infected, less the partly immune."""
        found = (self.sources - immune) | self.certain
        if not found & self.people and self.declared.main not in self.infected:
            found.add(self.declared.main)
        return tuple(each for each in self.declared.compartments if each in found)

    def vaccinated(self) -> set[str]:
        """Where vaccination leads, and what the user has put under another compartment."""
        doses = [link for link in self.links if link.vaccinates and link.target]
        targets = {str(link.target) for link in doses}
        # Protection may wane back to the unvaccinated, who are the sources of the first dose.
        unvaccinated = self.naive | ({link.source for link in doses if link.source} - targets)
        later = reached(targets, self.healthy, closed=unvaccinated) - unvaccinated
        first_doses = [str(link.target) for link in doses if link.source in self.naive]
        boosted = reached(first_doses, self.healthy, closed=self.naive)
        found = {
            *targets,
            *later,
            *(boosted - self.naive),
            *self.declared.vaccinated,
            *self.assigned,
        }
        return found - self.certain

    def recovered(self) -> set[str]:
        """The sources of infection that people come to only through an infection from another."""
        courses = {source: self._course(source, self.sources) for source in self.sources}
        found = set()
        for each in self.sources - self.naive:
            lengths = {source: course[each] for source, course in courses.items() if each in course}
            origins = set(nearest(lengths))
            # A tie with its own infection counts only if there is no way back to the other.
            if origins and (each not in origins or origins - reached([each], self.usual)):
                found.add(each)
        return found

    def less_susceptible(self) -> dict[str, str]:
        """Sources that share an infected compartment with a linked, more susceptible one."""
        onwards = {source: reached([source], self.usual) for source in self.sources}
        candidates = sorted(self.sources - self.vaccinated() - self.recovered())
        found = {}
        for one, other in itertools.permutations(candidates, 2):
            linked = one in onwards[other] or other in onwards[one]
            shared = self._targets(one) & self._targets(other) or self._branches_off(one, other)
            weaker = one not in self.certain and self._rank(one) < self._rank(other)
            if linked and shared and weaker:
                found[one] = other
        return found

    def follows_recovery(self, one: str, other: str) -> bool:
        """Whether the infected come to one compartment sooner than to another."""
        lengths = distances(dict.fromkeys(self.infected, 0), self.usual)
        return lengths.get(one, math.inf) < lengths.get(other, math.inf)

    def strays(self) -> frozenset[str]:
        """Reservoirs and tallies: the infected fill them, but no person ever goes there."""
        if self.declared.people or not self.sources:
            return frozenset()
        filled = {
            link.target
            for link in self.links
            if link.source is None and link.target and link.drivers & self.infected
            if not link.vaccinates
        }
        apart = filled - joined([*self.sources, *self.assigned], self.links)
        return frozenset(joined(apart, self.links))

    def vectors(self) -> frozenset[str]:
        """A population apart, which catches the disease from others only and never gets over it."""
        main = joined([self.declared.main], self.usual)
        recovers = {
            link.source for link in self.healthy if link.source in self.infected and link.target
        }
        if self.declared.people or main.isdisjoint(recovers):
            return frozenset()
        found: set[str] = set()
        for source in self.sources - main:
            own = joined([source], self.usual)
            infections = [link for link in self.infections if link.source in own]
            causes = {each for link in infections for each in link.drivers}
            if own.isdisjoint(recovers) and own.isdisjoint(causes & self.infected) and causes:
                found |= own
        return frozenset(found)

    def possible_larvae(self, susceptible: tuple[str, ...]) -> frozenset[str]:
        """What only feeds a susceptible compartment that has no tie with the main one."""
        if self.declared.people:
            return frozenset()
        others = joined(susceptible, self.usual) - joined([self.declared.main], self.usual)
        explained = reached([*susceptible, *self.vaccinated(), *self.sources], self.links)
        return frozenset(others - explained)

    def origins(
        self, susceptible: tuple[str, ...], unclear: frozenset[str]
    ) -> tuple[dict[str, tuple[str, ...]], frozenset[str]]:
        """Each compartment's susceptible ones, and the compartments for which nothing tells."""
        routes = {home: self._routes(home, susceptible) for home in susceptible}
        origins: dict[str, tuple[str, ...]] = {}
        unlinked = set()
        for each in self.declared.compartments:
            is_people = each in self.people
            kin = [home for home in susceptible if (home in self.people) == is_people]
            if each in susceptible or each in self.assigned:
                origins[each] = (self.assigned.get(each, each),)
            elif each in unclear:
                origins[each] = ()
            else:
                origins[each] = _closest(each, {home: routes[home] for home in kin}, is_people)
                if is_people and not origins[each]:
                    origins[each] = tuple(kin)
                    unlinked.add(each)
        return origins, frozenset(unlinked)

    def _routes(self, home: str, susceptible: tuple[str, ...]) -> _Routes:
        others = [each for each in susceptible if each != home]
        both_ways = [*self.links, *(link.reversed() for link in self.links)]
        return _Routes(
            by_infection=self._course(home, susceptible),
            by_usual_flows=distances({home: 0}, self.usual, others),
            by_any_flows=distances({home: 0}, both_ways, others),
        )

    def _course(self, source: str, closed: Collection[str]) -> dict[str, float]:
        """How many flows lead from an infection of `source` to each compartment."""
        return distances(dict.fromkeys(self._targets(source), 1), self.usual, closed)

    def _branches_off(self, one: str, other: str) -> bool:
        """Whether only the uninfected go from `other` to `one`, for good, and both recover alike.

        That is how vaccination looks. Ageing and migration take the infected along.
        """
        goes_there = one in reached([other], self.healthy)
        comes_back = other in reached([one], self.healthy)
        shared = self._illness(one) & self._illness(other)
        return goes_there and not comes_back and bool(shared) and shared.isdisjoint(self.infected)

    def _illness(self, source: str) -> set[str]:
        """Where an infection of `source` leads, as far as the first uninfected compartments."""
        uninfected = set(self.declared.compartments) - self.infected
        return reached(self._targets(source), self.usual, closed=uninfected)

    def _targets(self, source: str) -> set[str]:
        return {link.target for link in self.infections if link.source == source and link.target}

    def _rank(self, source: str) -> tuple[bool, float, str]:
        """Higher for the more susceptible. Names break a tie, so that no order of flows does."""
        force = sum(link.strength for link in self.infections if link.source == source)
        return source in self.certain, force, source


class _Routes(NamedTuple):
    """How far a susceptible compartment is from the others, by ever weaker evidence."""

    by_infection: dict[str, float]
    by_usual_flows: dict[str, float]
    by_any_flows: dict[str, float]


def _closest(compartment: str, routes: dict[str, _Routes], is_people: bool) -> tuple[str, ...]:
    evidence = [
        {home: own.by_infection for home, own in routes.items()},
        {home: own.by_usual_flows for home, own in routes.items()},
    ]
    # Newborns who are still protected count as susceptible, but larvae do not count as mosquitoes.
    if is_people:
        evidence.append({home: own.by_any_flows for home, own in routes.items()})
    for paths in evidence:
        found = nearest({home: own.get(compartment, math.inf) for home, own in paths.items()})
        if found:
            return found
    return ()
