"""Time steps by a Radau IIA method.

`radau` defines a step, `stages` solves for one, `stepper` chooses their lengths, `march` joins
them into a cycle, and `record` stores the result.
"""
