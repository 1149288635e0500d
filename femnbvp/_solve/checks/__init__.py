"""The checks that a solve makes of its data, its mesh and its result. `run.py` lists them."""
