"""GraphIQA, in its two phases."""
