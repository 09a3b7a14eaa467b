"""Models without differential equations: a Markov chain, and discs that collide."""
