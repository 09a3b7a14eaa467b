"""A problem, its equations, and its state on day 0."""
