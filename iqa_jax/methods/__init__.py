"""The methods: each one's model, loss and sampler."""

# Each name's module here, which defines `METHOD`.
METHODS = {
    "gcn_mapper": "gcn_mapper.method",
    "rich_iqa": "rich_iqa",
    "graph_iqa": "graph_iqa.method",
    "graph_iqa_pretrain": "graph_iqa.pretraining",
    "dfss": "dfss.method",
    "dcq": "dcq.method",
    "ridge": "ridge.method",
    "blend": "blend",
    "distortion_classifier": "dcq.distortion_classifier",
    "brisque": "baselines.brisque",
    "niqe": "baselines.niqe",
}
