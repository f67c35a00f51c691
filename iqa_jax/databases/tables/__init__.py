"""A user's table in, ratings out."""
