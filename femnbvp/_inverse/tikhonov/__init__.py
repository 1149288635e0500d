"""The fit to an average that was measured at so many points that no matrix of them is formed."""
