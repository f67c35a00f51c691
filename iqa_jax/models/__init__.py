"""Flax modules that know nothing of configs, files or training."""
