"""Censuses with the quirks that their publishers give them, on rough or partial outlines."""

import pandas as pd
import pytest
from shapely import box
from support import rectangle

import spatialsir as ss


@pytest.fixture(scope="module")
def halves():
    return ss.mesh_outline({"West": box(0, 0, 30, 50), "East": box(30, 0, 60, 50)}, 10)


@pytest.mark.parametrize("header", ["POP_EST", "TotPop90", "pop2020", "Total population"])
def test_a_header_for_everyone_is_found_among_other_numbers(halves, header):
    table = pd.DataFrame({"name": ["West", "East"], header: [700, 40], "gdp": [5, 6]})
    assert halves.integrate(ss.read_population(table, halves)) == pytest.approx(740)


@pytest.mark.parametrize(
    ("header", "offer"), [("pop65", "column='pop65'"), ("2020", "column='2020'"), ("n", "`column`")]
)
def test_only_a_column_that_sounds_like_people_is_offered(halves, header, offer):
    table = pd.DataFrame({"name": ["West", "East"], header: [700, 40], "gdp": [5, 6]})
    with pytest.raises(ss.InputError, match=offer):
        ss.read_population(table, halves)


def test_a_capital_that_a_rough_coast_leaves_at_sea_is_named(halves):
    rows = [("Inland", 10, 20, 900), ("Farm", 41, 7, 50), ("Capital", 62.35, 25, 777)]
    places = pd.DataFrame(rows, columns=["name", "x", "y", "people"])
    with pytest.warns(ss.SpatialsirWarning, match=r"777 live within 2.4 km.*Capital.*offshore=2.4"):
        ss.read_population(places, halves)
    assert halves.integrate(ss.read_population(places, halves, offshore=2.4)) == pytest.approx(1727)


def test_a_total_that_is_crowded_onto_part_of_its_district_is_reported():
    shapes = {"Town": box(0, 0, 6, 6), "Shire": box(6, 0, 46, 6)}
    mesh = ss.with_districts(rectangle(10, 6, 1), shapes)
    with pytest.warns(ss.SpatialsirWarning, match="only 10% of Shire, but all their 9,000 people"):
        ss.read_population({"Town": 500, "Shire": 9000}, mesh)
    assert mesh.integrate(ss.read_population({"Town": 500, "Shire": 0}, mesh)) == pytest.approx(500)
