"""BRISQUE and NIQE: the baselines of every table, on the statistics of natural scenes."""
