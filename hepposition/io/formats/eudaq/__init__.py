"""EUDAQ2's native files. Start at `reader`.

`stream` finds the events in the bytes, `payloads` and `tlu` decode what each device has sent, and
`custom` keeps the decoders of users. `index` goes through a file once before it is read.
"""
