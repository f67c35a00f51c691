"""Other people's files in, models out: hubs, name tables and the authors' checkpoints."""
