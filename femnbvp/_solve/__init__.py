"""One solve, from the arguments to the result."""
