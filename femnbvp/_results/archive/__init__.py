"""Solutions as .npz files, in the format that docs/format.md specifies."""
