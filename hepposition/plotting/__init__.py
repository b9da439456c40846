"""Drawing on matplotlib axes, for results and reports. Importing this loads no matplotlib."""
