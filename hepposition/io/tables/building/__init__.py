"""Event building: group the rows of tables into events by their trigger number.

- `keys` reads the values of `input.event`, and encodes them as one number for each row.
- `row_order` determines how the rows of a table are ordered.
- `consecutive` builds the events if the rows of each event follow each other.
- `by_number` builds them in any other case. It first corrects trigger counters that wrap or
  restart (`counters`) or that jump (`jumps`), and finds the rows of a number with `numbering`.

A *trigger sequence* is the rows that are numbered by one trigger counter: a whole table, or one
plane of a table that is sorted by plane.
"""
