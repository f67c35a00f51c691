"""Rated images: prepare a database, open it, mix it with others and split it."""
