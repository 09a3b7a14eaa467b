"""The calls by which groups meet and people travel, for any integrator."""
