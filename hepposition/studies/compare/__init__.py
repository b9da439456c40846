"""A measured run against a simulation of its set-up."""
