"""The networks that the DCQ paper trains with its loss. Each scores one view at a time."""
