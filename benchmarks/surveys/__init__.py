"""Surveys: the true errors over many problems, against exact or independent solutions."""
