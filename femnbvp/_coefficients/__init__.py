"""Users' values, parsed into fields and functions of time."""
