"""The method of the shipped models: regression in closed form, on frozen features."""
