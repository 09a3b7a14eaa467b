"""Pictures. Each function draws on the axes that it is given, or on new ones, and returns them."""

from spatialsir.plot.animation import movie
from spatialsir.plot.chances import chance_of_arrival, final_sizes
from spatialsir.plot.charts import curves, phase_plane, sweep, wave_theory
from spatialsir.plot.diagrams import diagram
from spatialsir.plot.flows import travel
from spatialsir.plot.forecasts import forecast, reproduction, track_record
from spatialsir.plot.inferred import assimilation, fit
from spatialsir.plot.lines import profiles, space_time
from spatialsir.plot.regions import arrival, attack_rate, maps, mesh
from spatialsir.plot.relief import view

__all__ = [
    "arrival",
    "assimilation",
    "attack_rate",
    "chance_of_arrival",
    "curves",
    "diagram",
    "final_sizes",
    "fit",
    "forecast",
    "maps",
    "mesh",
    "movie",
    "phase_plane",
    "profiles",
    "reproduction",
    "space_time",
    "sweep",
    "track_record",
    "travel",
    "view",
    "wave_theory",
]
