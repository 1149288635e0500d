"""The terms of equations. Each kind has a file, and adds itself to an `Assembly`."""
