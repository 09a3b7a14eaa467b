"""Runge-Kutta methods, for sites between which nothing diffuses."""
