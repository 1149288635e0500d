"""The problems that speed/ times, with their reference solutions and the rival methods.

A function here whose first parameter is a clock is a job, which `harness.measure` can run.
"""
