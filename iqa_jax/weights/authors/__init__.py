"""The checkpoints that the networks' authors publish, under our names and on our scale."""
