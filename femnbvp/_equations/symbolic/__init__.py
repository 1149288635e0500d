"""The powers of a differential operator, taken symbolically."""
