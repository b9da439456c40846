"""A simulation that is matched to a measured run in beam, alignment and cuts."""
