"""Finite-element spaces, their bases, and assembly."""
