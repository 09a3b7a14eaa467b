"""A path means the same to the check for an earlier file, to the writer and to the reader."""

from pathlib import Path

import pytest
from support import rectangle, sir_problem, wave_problem

import spatialsir as ss


@pytest.fixture
def home(tmp_path, monkeypatch):
    (folder := tmp_path / "home").mkdir()
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(folder))
    monkeypatch.chdir(tmp_path)
    return folder


@pytest.mark.parametrize(
    "problem", [sir_problem(), wave_problem(0.5, ss.Line(0, 9, 0.5))], ids=repr
)
@pytest.mark.parametrize("spelling", ["~/run.nc", "home/new/../run.nc", "link/run.nc"])
def test_no_spelling_replaces_a_run(home, problem, spelling):
    Path("link").symlink_to(home)
    ss.solve(problem, 3, out=spelling)
    before = (home / "run.nc").read_bytes()
    with pytest.raises(ss.InputError, match="already exists"):
        ss.solve(problem, 5, out=spelling)
    assert (home / "run.nc").read_bytes() == before
    assert ss.solve(problem, 5, out=spelling, resume=True).t[-1] == ss.open_run("~").t[-1] == 5
    assert sorted(each.name for each in Path().iterdir()) == ["home", "link"]


def test_a_run_stays_in_its_file_when_the_working_folder_changes(home, monkeypatch):
    problem = wave_problem(0.5, ss.Line(0, 9, 0.5))
    (home / "run.nc").write_text("mine")
    run = ss.solve(problem, 3, out="run.nc", progress=lambda _: monkeypatch.chdir(home))
    assert (len(run["I"]), (home / "run.nc").read_text()) == (4, "mine")


def test_every_writer_knows_the_home_folder(home):
    ss.write_mesh(rectangle(2, 2, 1), "~/mesh.msh")
    ss.assimilate(sir_problem(), {"I": {1: 5}}, error={"I": 1}, spread={"I": 1}).save("~/e.nc")
    assert (ss.read_mesh("~/mesh.msh").size, ss.open_ensemble("~/e.nc").day) == (9, 1)
    assert not Path("~").exists()


def test_commands_replace_nothing_unasked(home, cli):
    cli("new", "~/my.toml", "--from", "navarro-sir")
    assert "--force" in cli("new", "~/my.toml", "--from", "wave", status=2)
    for command, name in [
        (["run", "~/my.toml"], "curves.png"),
        (["run", "~/my.toml"], "2-lockdown-50-200/run.nc"),
        (["sweep", "~/my.toml", "--vary", "beta=0.1,0.2"], "sweep.csv"),
        (["fit", "navarro-inverse-sir"], "estimates.csv"),
    ]:
        (mine := home / "out" / name).parent.mkdir(parents=True, exist_ok=True)
        mine.write_text("mine")
        assert f"{name} already exists" in cli(*command, "--out=~/out", status=2)
        assert [each for each in (home / "out").rglob("*") if each.is_file()] == [mine]
        assert mine.read_text() == "mine"
        mine.unlink()
