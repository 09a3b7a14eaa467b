"""Events and triggers, around any integrator."""
