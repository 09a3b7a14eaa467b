"""Following counts with a transmission that drifts, and forecasting them."""
