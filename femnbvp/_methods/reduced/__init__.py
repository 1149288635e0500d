"""Small dense systems, solved exactly in time."""
