"""One config file for each method. `_base.py` has the keys they share."""
