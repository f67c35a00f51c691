"""The methods. Each name is a module here that defines `METHOD`."""

METHODS = (
    "gcn_mapper",
    "rich_iqa",
    "graph_iqa",
    "graph_iqa_pretrain",
    "dfss",
    "dcq",
    "blend",
    "distortion_classifier",
)
