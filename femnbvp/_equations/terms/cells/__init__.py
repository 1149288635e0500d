"""The terms that are integrals over the cells."""
