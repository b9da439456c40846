"""The resolution at several values of one set-up key."""
