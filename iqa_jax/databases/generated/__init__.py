"""Damage clean pictures, and give the results proxy labels."""
