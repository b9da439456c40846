"""The alignment of a telescope and its devices under test, from the data's own tracks."""
