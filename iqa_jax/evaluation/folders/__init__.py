"""Folders of images side by side: whose are better, and how sure that is."""
