"""Learning from case counts."""
