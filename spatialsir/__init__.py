"""Simulate how an epidemic moves across real geography.

The names in `__all__` are public. They are imported on first use, so that the command line starts
without the numerical libraries.
"""

import importlib
from typing import Any

__version__ = "1.0.0"

_HOMES = {
    "errors": ["InputError", "SolverError", "SpatialsirWarning"],
    "models.flow": ["Flow"],
    "models.model": ["Model"],
    "models.schedule": ["Intervention", "Schedule"],
    "space.line": ["Line"],
    "space.mesh": ["Mesh"],
    "io.meshes": ["read_mesh", "write_mesh"],
    "io.cases": ["read_cases", "read_schedule"],
    "geo.meshing": ["mesh_outline"],
    "geo.population": ["read_population"],
    "solver.outbreak": ["Outbreak"],
    "solver.problem": ["Problem"],
    "solver.run": ["Run"],
    "solver.solve": ["solve"],
    "solver.storage": ["open_run"],
    "solver.sweep": ["sweep"],
    "analysis.closed_forms": ["SIRTheory", "escape_fraction"],
    "analysis.equilibria": ["equilibria"],
    "analysis.indicators": ["Indicators"],
    "analysis.reproduction": ["growth_rate", "herd_immunity", "r0", "reproduction_number"],
    "analysis.waves": ["measure_wave", "wave_speed"],
    "inference.assimilation": ["assimilate"],
    "inference.filtered": ["open_ensemble"],
    "inference.empirical": ["empirical_rates"],
    "inference.fitting": ["fit"],
    "inference.kalman": ["denkf"],
    "inference.series": ["active_cases", "daily_counts"],
    "discrete.discs": ["Discs"],
    "discrete.markov": ["MarkovChain", "Rule"],
    "scenarios.scenario": ["read_scenario"],
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
__all__ = sorted([*_HOME_OF, "models", "plot"])


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'spatialsir' has no attribute {name!r}")
    module = importlib.import_module(f"spatialsir.{_HOME_OF.get(name, name)}")
    globals()[name] = getattr(module, name) if name in _HOME_OF else module
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
