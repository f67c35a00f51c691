"""DFSS-IQA, for screen content."""
