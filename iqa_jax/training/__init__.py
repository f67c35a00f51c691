"""The one trainer, and what keeps its work: workdirs and the feature cache."""
