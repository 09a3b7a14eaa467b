import shutil
import subprocess
import sys
import time
import tracemalloc

import numpy as np
import pytest
import xarray as xr
from support import ROOT, island_problem, python, sir_problem, wave_problem

import spatialsir as ss
from spatialsir.io.netcdf import NetCDF

GREEK = ss.Model(
    ["Σ", "mesh"],
    [ss.Flow("Σ", "mesh", "λ * Σ", "t_1")],
    parameters={"λ": ss.Schedule([0, 3.5], [0.1, 0.2], steps=True)},
)
PROBLEMS = {
    "mixed": sir_problem(),
    "line": wave_problem(0.5, ss.Line(0, 20, 0.5)).replace(boundary="absorbing"),
    "mesh": island_problem(
        start="2020-03-01",
        diffusion=lambda x, y: x / 1000,
        mobility="population-weighted",
        interventions=[
            ss.Intervention(
                "2020-03-04", 8, ramp=1.5, contact=0.5, mobility=0.5, districts=["West"]
            )
        ],
    ),
    "odd names": ss.Problem(
        GREEK, {"Σ": lambda x: x}, domain=ss.Line(0, 3, 1), diffusion={"Σ": "0.1 + mesh"}
    ),
}
each_problem = pytest.mark.parametrize("problem", PROBLEMS.values(), ids=PROBLEMS)


def assert_same(run, other):
    np.testing.assert_array_equal(run.t, other.t)
    for name in other.names:
        np.testing.assert_array_equal(run[name], other[name])
        np.testing.assert_array_equal(run.total(name), other.total(name))


@each_problem
def test_a_file_holds_the_whole_run_and_its_problem(problem, tmp_path):
    path, run = tmp_path / "año 1" / "run.nc", ss.solve(problem, 10)
    ss.solve(problem, 10, out=path)
    stored = ss.open_run(path.parent)
    assert_same(stored, run)
    assert_same(ss.solve(stored.problem, 10), run)
    with xr.open_dataset(path, engine="scipy", decode_timedelta=False) as dataset:
        xr.testing.assert_equal(dataset, run.to_xarray())


def test_other_tools_understand_the_mesh(tmp_path):
    xugrid, pyproj = pytest.importorskip("xugrid"), pytest.importorskip("pyproj")
    run = ss.solve(PROBLEMS["mesh"], 2, out=tmp_path / "run.nc")
    dataset = xugrid.open_dataset(tmp_path / "run.nc")
    assert dataset.ugrid.grid.area.sum() == pytest.approx(60)
    assert str(dataset["date"].values[-1]).startswith("2020-03-03")
    np.testing.assert_array_equal(dataset["I"], run["I"])
    to_degrees = pyproj.Transformer.from_crs(run.to_xarray()["crs"].crs_wkt, 4326, always_xy=True)
    np.testing.assert_allclose(
        run.problem.domain.project(*to_degrees.transform(492, 4393)), [492, 4393]
    )


@each_problem
@pytest.mark.parametrize("every", [1, 0.3])
def test_a_later_until_extends_a_run(problem, every, tmp_path):
    ss.solve(problem, 4.5, every=every, out=tmp_path / "run.nc")
    assert_same(
        ss.solve(problem, 10, every=every, out=tmp_path / "run.nc", resume=True),
        ss.solve(problem, 10, every=every),
    )


def test_results_are_not_replaced_unasked(tmp_path):
    path, problem = tmp_path / "run.nc", PROBLEMS["line"]
    earlier, before = ss.solve(problem, 5, out=path), path.read_bytes()
    for other, options, message in [
        (problem, {}, "force"),
        (problem.with_parameters(gamma=0.4), {"resume": True}, "different model"),
        (problem, {"resume": True, "every": 2}, "different every"),
        (problem, {"resume": True, "until": 3}, "already reaches"),
    ]:
        with pytest.raises(ss.InputError, match=message):
            ss.solve(other, **{"until": 9, "out": path} | options)
    assert path.read_bytes() == before
    ss.solve(problem.with_parameters(gamma=0.4), 5, out=path, force=True)
    with pytest.raises(ss.InputError, match="replaced"):
        earlier["I"]


LONG = """
import spatialsir as ss
problem = ss.read_scenario("wave").problem
{prelude}
try:
    ss.solve(problem, {until}, dt=0.001, scheme="semi-implicit", out={path!r})
except ss.SolverError as error:
    print(error)
"""


def assert_resumes(path):
    run = ss.open_run(path)
    options = {"until": run.t[-1] + 3, "dt": 0.001, "scheme": "semi-implicit"}
    assert_same(
        ss.solve(run.problem, out=path, resume=True, **options), ss.solve(run.problem, **options)
    )


def test_a_kill_loses_no_saved_frame(tmp_path):
    path = tmp_path / "run.nc"
    with subprocess.Popen(
        [sys.executable, "-c", LONG.format(prelude="", until=1e5, path=str(path))]
    ) as process:
        while process.poll() is None and not (path.exists() and NetCDF(path).frames > 3):
            time.sleep(0.02)
        process.kill()
    with path.open("ab") as file:
        file.write(b"half a frame")
    assert_resumes(path)


def test_a_full_disk_loses_no_saved_frame(tmp_path):
    pytest.importorskip("resource")
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (500_000, 500_000))"
    assert "are safe" in python(LONG.format(prelude=limit, until=50, path=str(tmp_path / "run.nc")))
    assert_resumes(tmp_path / "run.nc")


def test_memory_does_not_grow_with_the_run(tmp_path):
    problem, peaks = wave_problem(0.5, ss.Line(0, 1000, 0.5)), []
    for until in (1, 150, 1500):
        tracemalloc.start()
        ss.solve(problem, until, dt=1, out=tmp_path / f"{until}.nc")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


def test_a_damaged_file_opens_or_is_refused(tmp_path):
    ss.solve(PROBLEMS["mesh"], 2, out=tmp_path / "run.nc")
    whole, random, refused = (tmp_path / "run.nc").read_bytes(), np.random.default_rng(0), 0
    for place in random.integers(0, 5000, 150):
        (tmp_path / "bad.nc").write_bytes(whole[:place] + random.bytes(2) + whole[place + 2 :])
        try:
            ss.open_run(tmp_path / "bad.nc")["I"]
        except (ss.InputError, ss.SpatialsirWarning):
            refused += 1
    assert refused > 50
    (tmp_path / "bad.nc").write_bytes(whole[:-100])
    with pytest.warns(ss.SpatialsirWarning, match="2 of its 3"):
        ss.open_run(tmp_path / "bad.nc")


def test_every_released_format_still_opens():
    """These files were written by release 1.0. They are never to be written again."""
    folder = ROOT / "tests" / "fixtures"
    mesh, run = ss.read_mesh(folder / "mesh-v1.msh"), ss.open_run(folder / "run-v1.nc")
    assert (mesh.area, mesh.crs, mesh.districts, mesh.towns) == (
        6,
        "EPSG:25831",
        ("Llevant", "Ponent"),
        {"Sóller": (491, 4391)},
    )
    assert run["I"][1, :2] == pytest.approx([1.4369288317854187, 1.4473107418581468], rel=1e-15)
    # Release 1.0 weighted edges by another mean, so only day 0 comes out the same today.
    from_scenario = ss.read_scenario(folder / "scenario-v1.toml").run()
    assert_same(ss.solve(run.problem, 4, dt=0.25), from_scenario)
    np.testing.assert_allclose(from_scenario["I"][0], run["I"][0], rtol=1e-9)
    ensemble = ss.open_ensemble(folder / "ensemble-v1.nc")
    assert ensemble.members("beta").mean() == pytest.approx(ensemble.mean["beta"].iloc[-1])
    assert ensemble.forecast(5)["I", "mean"].iloc[0] == pytest.approx(ensemble.mean["I"].iloc[-1])
    assert ss.open_run(folder / "curves-v1.nc").total("infected")[0] == 0.005


def test_files_of_release_1_resume(tmp_path):
    path = shutil.copy(ROOT / "tests/fixtures/run-v1.nc", tmp_path)
    stored = ss.open_run(path)
    before = stored["I"]
    for until, options in [(5, {"dt": 0.25}), (6, {})]:
        run = ss.solve(stored.problem, until, out=path, resume=True, **options)
        assert (run.t[-1], run.stats.dt) == (until, 0.25)
        np.testing.assert_array_equal(run["I"][:5], before)
