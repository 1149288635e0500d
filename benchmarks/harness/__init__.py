"""Runs a job in a fresh process, times it, and prints the results as tables."""
