"""Compressed files, encodings, and tables that are broken at random."""

import bz2
import gzip
import io
import lzma
import random
import warnings
import zipfile

import openpyxl
import pytest
from table_support import columns, read

import spatialsir as ss
from spatialsir import limits

TABLE = b"day,n\n1,4\n2,6\n"


def zipped(files):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return content.getvalue()


def workbook(text):
    book = openpyxl.Workbook()
    for line in text.decode().split():
        book.active.append(line.split(","))
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


PACKERS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lambda data: lzma.compress(data, preset=0),
    "zip": lambda data: zipped({"d/": "", "d/a.csv": data, "__MACOSX/d/._a.csv": "x"}),
    "zip with a note": lambda data: zipped({"README.txt": "About", "a.csv": data}),
    "xlsx": workbook,
    "zipped xlsx": lambda data: zipped({"a.xlsx": workbook(data)}),
}


@pytest.mark.parametrize("kind", PACKERS)
def test_a_packed_table_reads_within_the_limit_on_what_it_unpacks_to(kind, monkeypatch):
    pack = PACKERS[kind]
    monkeypatch.setattr(limits, "FILE_BYTES", 25_000)
    assert columns(read(pack(TABLE))) == {"n": [4, 6]}
    large = pack(TABLE + b"3," + b"7" * 30_000)
    assert len(large) < limits.FILE_BYTES
    with pytest.raises(ss.InputError, match="unpack.*25,000"):
        read(large)
    with pytest.raises(ss.InputError, match="cut short"):
        read(pack(TABLE)[:-9])


def test_one_of_several_tables_in_a_zip_is_picked():
    content = zipped({"a.csv": TABLE, "b.csv": b"day,m\n1,9\n"})
    with pytest.raises(ss.InputError, match="sheet='a.csv'"):
        read(content)
    assert columns(read(content, sheet="b.csv")) == {"m": [9]}


@pytest.mark.parametrize("strays", [1, 3])
def test_rows_added_in_another_encoding_are_still_the_same_place(strays):
    content = "day,town,n\n0,Búger,1\n".encode()
    content += "".join(f"{day + 1},Búger,1\n" for day in range(strays)).encode("cp1252")
    with pytest.warns(ss.SpatialsirWarning, match=f"but for {strays} of.*'Búger', in line 3"):
        assert len(read(content, where={"town": "Búger"})) == strays + 1


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("서울", "cp949"),
        ("Москва", "cp1251"),
        ("Αθήνα", "cp1253"),
        ("Wrocław", "cp1250"),
        ("Córdoba", "cp850"),
    ],
)
def test_a_doubtful_code_page_is_told(name, encoding):
    content = f"day,{name}\n1,4\n".encode(encoding)
    with pytest.warns(ss.SpatialsirWarning, match="Windows-1252.*encoding="):
        read(content)
    assert list(read(content, encoding=encoding)) == [name]


def test_western_names_are_in_no_doubt():
    names = ["Conceição", "L’Haÿ", "Größe", "Hämeenkyrö", "Þórshöfn", "Col·legi", "Nº", "CRÉÉE"]
    assert list(read(f"day,{','.join(names)}\n1{',4' * 8}\n".encode("cp1252"))) == names


def test_an_unknown_encoding_is_named():
    with pytest.raises(ss.InputError, match="'cyrillic-ish' is no encoding"):
        read(TABLE, encoding="cyrillic-ish")


SEEDS = [
    "Title\nyear,week,sex,n\n2020,52,0,9\n2020,52,1,4\n2020,52,2,5\n2020,53,1,<5\n2021,1,All,7\n",
    "town;2020-W52;2020-W53;2021-W01\nAlp;1,5;*;3\nBay;NA;2;3\nTotal;1;2;6\nSource: us\n",
    "id,date,town\n#id,#date,#adm1\n1,14/03/20,Alp\n2,43905,Bay\n3,,Alp\n",
    "jour,mois,annee,n\n30,mars,2020,1\n1,4,2020,2\n",
    "time,n\n1950.0,1\n1950.04,2\n",
    "season,week,town,n\n2019/20,52,Alp,1\n2019/20,1,Alp,2\n",
    "year,Jan,Feb\n2019,1,2\n2020,3,\n",
    '"week" "n"\n"1" 52 5\n"2" 1 9\n',
    "town,1,2,3\nAlp,4,9,2\n",
]
PIECES = [*'0159,;\n"-/.W<*# é', "", "99999999999", "1e308", "-1", "NA", "Total", "2020", "day"]
OPTIONS = {
    "aggregate": ["sum", "count"],
    "by": ["town"],
    "column": ["n"],
    "date": ["week", "n", {"year": "n", "week": "week"}],
    "unit": ["day", "week", "month", "year", "excel"],
    "year": [2020],
    "dated_by": ["first"],
    "suppressed": [0],
}


def broken(chance):
    """A table with a few changes, which is sometimes packed and then damaged, and some options."""
    text = chance.choice(SEEDS)
    for _ in range(chance.randrange(4)):
        place = chance.randrange(len(text) + 1)
        text = text[:place] + chance.choice(PIECES) + text[place + chance.randrange(5) :]
    content = bytearray(text.encode())
    if chance.random() < 0.15:
        content = bytearray(PACKERS[chance.choice(["gzip", "zip", "xz", "bzip2"])](content))
    if chance.random() < 0.15:
        content[chance.randrange(len(content))] = chance.randrange(256)
    chosen = [name for name in OPTIONS if chance.random() < 0.15]
    return bytes(content), {name: chance.choice(OPTIONS[name]) for name in chosen}


def test_a_broken_table_gives_counts_or_a_message():
    chance = random.Random(0)
    tables = []
    for _ in range(300):
        content, options = broken(chance)
        with warnings.catch_warnings(action="ignore", category=ss.SpatialsirWarning):
            try:
                tables.append(read(content, **options))
            except ss.InputError as error:
                assert "table.csv" in str(error)
    assert len(tables) > 40
    assert all(table.index.is_unique and table.index.is_monotonic_increasing for table in tables)
