"""Solutions as .npz files, in the format that docs/reference/format.md specifies."""
