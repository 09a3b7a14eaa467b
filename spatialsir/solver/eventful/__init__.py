"""Events, triggers and the sums of stages, around any integrator."""
