"""Event building: group the rows of tables into events by trigger number.

`survey` finds out how a table's rows are ordered. Rows that stand together are cut into events by
`consecutive`. All others go through `by_number`, after `counters` has unwrapped their numbers.
"""
