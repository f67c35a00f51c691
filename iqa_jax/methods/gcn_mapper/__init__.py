"""The GCN label mapper."""
