"""Every example in the README and the manual runs, in order, in a folder like the checkout."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
RUN_BY_CI = ("pip install", "python -m pytest", "python -m benchmarks")
REGIONS_FILES = {
    "municipalities.gpkg": "regions/sao_miguel_municipalities.gpkg",
    "people.tif": "regions/sao_miguel_people_2020.tif",
    "provinces.topo.json": "regions/italy_provinces.topo.json",
    "people.csv": "regions/lombardy_province_population.csv",
    "cases.csv": "cases/lombardy_provinces.csv",
}


def examples(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL
    )


def commands(page):
    lines = (line for block in examples(page, "sh") for line in block.splitlines())
    return [
        shlex.split(part, comments=True)
        for line in lines
        for part in line.split(" && ")
        if not part.startswith(RUN_BY_CI)
    ]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if examples(p, "(?:python|toml)")], ids=lambda p: p.name
)
def test_the_examples_run(page, cli, request, monkeypatch):
    monkeypatch.setattr("spatialsir.cli.running._FRAMES_OF_A_MAP", 4)  # More would test no more.
    for folder in ("data", "meshes"):
        shutil.copytree(ROOT / folder, folder)
    Path("example.py").write_text("\n".join(examples(page, "python")), "utf-8")
    runpy.run_path("example.py")
    plt.close("all")
    for text in examples(page, "toml"):
        Path("example.toml").write_text(text, "utf-8")
        cli("run", "example.toml")
    if page.name == "regions.md":
        for module in ("pyogrio", "rasterio", "pyvista"):
            pytest.importorskip(module)
        for own, sample in REGIONS_FILES.items():
            shutil.copy(request.getfixturevalue("samples") / sample, own)
    for program, *arguments in commands(page):
        assert program == "spatialsir"
        cli(*arguments)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []
