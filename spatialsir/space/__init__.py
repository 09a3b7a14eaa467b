"""Where an epidemic takes place. To a solver, a domain is a lumped mass and weighted edges."""
