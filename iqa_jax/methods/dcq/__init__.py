"""The DCQ loss, and the networks that its paper trains with it."""
