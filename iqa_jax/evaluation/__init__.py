"""Metrics, and the files and pages that report them."""
