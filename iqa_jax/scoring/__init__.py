"""Load a model and score images with it: rows, maps, the gallery and exports."""
