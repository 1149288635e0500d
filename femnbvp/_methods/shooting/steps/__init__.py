"""Steps in time, and what is kept of them."""
