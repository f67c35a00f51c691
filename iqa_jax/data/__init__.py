"""From files and tables to batches: decoding, labels, splits, distortions and the pipeline."""
