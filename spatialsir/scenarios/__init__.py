"""Scenario files: a problem in TOML, with how to solve it and what to draw."""
