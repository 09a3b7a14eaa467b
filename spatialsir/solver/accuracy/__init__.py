"""How far a run is from the exact solution, and the step and domain that meet a tolerance."""
