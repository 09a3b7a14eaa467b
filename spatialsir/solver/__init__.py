"""`solve` and `sweep`, and the integrators behind them."""
