"""A table of runs: from a small file, through a plan, to results on paired splits."""
