"""Finer meshes: `refine` where the user says, and `adapt` where the error is."""
