"""Users' callables: what they take, what they read, and whether they act point by point."""
