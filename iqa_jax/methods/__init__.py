"""The methods: each one's model, loss and sampler."""

# Each name's module here, which defines `METHOD`.
METHODS = {
    "gcn_mapper": "gcn_mapper",
    "rich_iqa": "rich_iqa",
    "graph_iqa": "graph_iqa",
    "graph_iqa_pretrain": "graph_iqa_pretrain",
    "dfss": "dfss",
    "dcq": "dcq",
    "ridge": "ridge",
    "blend": "blend",
    "distortion_classifier": "distortion_classifier",
    "brisque": "brisque",
    "niqe": "niqe",
}
