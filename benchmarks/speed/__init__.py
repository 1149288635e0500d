"""Speed: time and peak memory, as Markdown tables."""
