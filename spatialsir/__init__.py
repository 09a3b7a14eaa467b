"""Simulate how an epidemic moves across real geography.

The names in `__all__` are public. They are imported on first use, so that the command line starts
without the numerical libraries. Type checkers and editors read the plain imports instead.
"""

import importlib
from typing import TYPE_CHECKING

from spatialsir.version import __version__ as __version__

__all__ = [
    "Assimilation",
    "Backtest",
    "Chance",
    "Curves",
    "DiscRuns",
    "Discs",
    "EmpiricalRates",
    "Equilibrium",
    "ErrorEstimate",
    "Event",
    "Fit",
    "Flow",
    "Goodness",
    "Groups",
    "Indicators",
    "InputError",
    "Intervention",
    "Line",
    "MarkovChain",
    "Mesh",
    "Model",
    "Origin",
    "Outbreak",
    "Peak",
    "Places",
    "Problem",
    "Rule",
    "Run",
    "Runs",
    "SIRTheory",
    "Scenario",
    "Schedule",
    "SolverError",
    "SpatialsirWarning",
    "Stats",
    "Travel",
    "Wave",
    "active_cases",
    "assimilate",
    "backtest",
    "daily_counts",
    "denkf",
    "empirical_rates",
    "equilibria",
    "escape_fraction",
    "estimate_error",
    "fit",
    "forecast",
    "growth_rate",
    "herd_immunity",
    "measure_wave",
    "mesh_outline",
    "models",
    "open_ensemble",
    "open_run",
    "plot",
    "r0",
    "read_cases",
    "read_contacts",
    "read_mesh",
    "read_places",
    "read_population",
    "read_pyramid",
    "read_scenario",
    "read_schedule",
    "read_travel",
    "reproduction_number",
    "simulate",
    "solve",
    "sweep",
    "wave_speed",
    "with_districts",
    "with_towns",
    "write_mesh",
]

if TYPE_CHECKING:
    from spatialsir import models, plot
    from spatialsir.analysis.closed_forms import SIRTheory, escape_fraction
    from spatialsir.analysis.equilibria import Equilibrium, equilibria
    from spatialsir.analysis.indicators import Indicators, Peak
    from spatialsir.analysis.reproduction import growth_rate, herd_immunity, r0, reproduction_number
    from spatialsir.analysis.wave_theory import wave_speed
    from spatialsir.analysis.waves import Wave, measure_wave
    from spatialsir.discrete.discs import DiscRuns, Discs
    from spatialsir.discrete.markov import MarkovChain, Origin, Rule
    from spatialsir.errors import InputError, SolverError, SpatialsirWarning
    from spatialsir.geo.districts import with_districts
    from spatialsir.geo.meshing import mesh_outline
    from spatialsir.geo.place_tables import read_places
    from spatialsir.geo.population import read_population, with_towns
    from spatialsir.inference.assimilation import assimilate
    from spatialsir.inference.empirical import EmpiricalRates, empirical_rates
    from spatialsir.inference.filtered import Assimilation, open_ensemble
    from spatialsir.inference.fitted import Fit
    from spatialsir.inference.fitting import fit
    from spatialsir.inference.goodness import Goodness
    from spatialsir.inference.kalman import denkf
    from spatialsir.inference.series import active_cases, daily_counts
    from spatialsir.inference.tracking.forecasting import Backtest, backtest, forecast
    from spatialsir.io.cases import read_cases, read_schedule
    from spatialsir.io.contacts import read_contacts
    from spatialsir.io.meshes import read_mesh, write_mesh
    from spatialsir.io.pyramids import read_pyramid
    from spatialsir.io.travel import read_travel
    from spatialsir.models.event import Event
    from spatialsir.models.flow import Flow
    from spatialsir.models.model import Model
    from spatialsir.models.schedule import Intervention, Schedule
    from spatialsir.problem.groups import Groups
    from spatialsir.problem.outbreak import Outbreak
    from spatialsir.problem.problem import Problem
    from spatialsir.problem.travel import Travel
    from spatialsir.results.error import ErrorEstimate
    from spatialsir.results.opening import open_run
    from spatialsir.results.run import Curves, Run, Stats
    from spatialsir.results.runs import Chance, Runs
    from spatialsir.scenarios.scenario import Scenario, read_scenario
    from spatialsir.solver.accuracy.estimate import estimate_error
    from spatialsir.solver.solve import solve
    from spatialsir.solver.stochastic.simulate import simulate
    from spatialsir.solver.sweep import sweep
    from spatialsir.space.line import Line
    from spatialsir.space.mesh import Mesh
    from spatialsir.space.places import Places
else:
    _HOMES = {
        "errors": ["InputError", "SolverError", "SpatialsirWarning"],
        "models.flow": ["Flow"],
        "models.model": ["Model"],
        "models.event": ["Event"],
        "space.places": ["Places"],
        "problem.travel": ["Travel"],
        "problem.groups": ["Groups"],
        "models.schedule": ["Intervention", "Schedule"],
        "space.line": ["Line"],
        "space.mesh": ["Mesh"],
        "io.meshes": ["read_mesh", "write_mesh"],
        "io.cases": ["read_cases", "read_schedule"],
        "io.contacts": ["read_contacts"],
        "io.pyramids": ["read_pyramid"],
        "io.travel": ["read_travel"],
        "geo.place_tables": ["read_places"],
        "geo.districts": ["with_districts"],
        "geo.meshing": ["mesh_outline"],
        "geo.population": ["read_population", "with_towns"],
        "problem.outbreak": ["Outbreak"],
        "problem.problem": ["Problem"],
        "results.error": ["ErrorEstimate"],
        "results.run": ["Curves", "Run", "Stats"],
        "results.opening": ["open_run"],
        "solver.accuracy.estimate": ["estimate_error"],
        "solver.solve": ["solve"],
        "solver.stochastic.simulate": ["simulate"],
        "results.runs": ["Chance", "Runs"],
        "solver.sweep": ["sweep"],
        "analysis.closed_forms": ["SIRTheory", "escape_fraction"],
        "analysis.equilibria": ["Equilibrium", "equilibria"],
        "analysis.indicators": ["Indicators", "Peak"],
        "analysis.reproduction": ["growth_rate", "herd_immunity", "r0", "reproduction_number"],
        "analysis.wave_theory": ["wave_speed"],
        "analysis.waves": ["Wave", "measure_wave"],
        "inference.assimilation": ["assimilate"],
        "inference.filtered": ["Assimilation", "open_ensemble"],
        "inference.empirical": ["EmpiricalRates", "empirical_rates"],
        "inference.fitted": ["Fit"],
        "inference.fitting": ["fit"],
        "inference.tracking.forecasting": ["Backtest", "backtest", "forecast"],
        "inference.goodness": ["Goodness"],
        "inference.kalman": ["denkf"],
        "inference.series": ["active_cases", "daily_counts"],
        "discrete.discs": ["DiscRuns", "Discs"],
        "discrete.markov": ["MarkovChain", "Origin", "Rule"],
        "scenarios.scenario": ["Scenario", "read_scenario"],
    }
    _HOME_OF = {name: home for home, names in _HOMES.items() for name in names}

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'spatialsir' has no attribute {name!r}")
        module = importlib.import_module(f"spatialsir.{_HOME_OF.get(name, name)}")
        globals()[name] = getattr(module, name) if name in _HOME_OF else module
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
