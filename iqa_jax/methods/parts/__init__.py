"""What methods share: pooling, predictions, the score loss and samplers."""
