"""From the names in the authors' state dicts to those in our models."""

from collections.abc import Sequence
from typing import Any, NamedTuple


class Names(NamedTuple):
    rules: Sequence[Any]  # each rewrites a part of a name, and they apply in order
    unused: str = ""  # what the authors' network declares and never calls, or computes again
    backbone: str = ""  # a pattern for how the names of the backbone's tensors begin
    restoring: Sequence[Any] = ()  # rules that give those their usual names, if they lack them


CNNIQA = Names(
    [
        (r"^conv1\.", "encoder.conv."),
        (r"^fc1\.", "encoder.first."),
        (r"^fc2\.", "encoder.second."),
        (r"^fc3\.", "encoder.output."),
    ]
)

_STREAM = {0: "convs", 1: "norms"}  # and the third of each three layers is a ReLU
DBCNN = Names(
    [
        *(
            (rf"^features2\.{3 * layer + place}\.", f"encoder.second_stream.{kind}.{layer}.")
            for layer in range(9)
            for place, kind in _STREAM.items()
        ),
        (r"^fc\.", "encoder.regressor."),
    ],
    backbone=r"features1\.",
    restoring=[(r"^", "features.")],
)

HYPER_IQA = Names(
    [
        (r"^res\.lda([123])_pool\.0", lambda m: f"encoder.local.{int(m[1]) - 1}.conv"),
        (r"^res\.lda([123])_fc", lambda m: f"encoder.local.{int(m[1]) - 1}.dense"),
        (r"^res\.lda4_fc", "encoder.overall"),
        (r"^conv1\.([024])\.", lambda m: f"encoder.content.{int(m[1]) // 2}."),
        (r"^fc(\d)w_(conv|fc)", lambda m: f"encoder.target.{int(m[1]) - 1}.weights"),
        (r"^fc(\d)b_fc", lambda m: f"encoder.target.{int(m[1]) - 1}.bias"),
    ],
    backbone=r"res\.(?!lda)",
)

_STAGES = {"1": "encoder.first", "2": "encoder.second"}
MANIQA = Names(
    [
        # The authors' first version has the second of these names.
        (r"^(?:tablock|channel_attn)([12])", lambda m: f"{_STAGES[m[1]]}.channel_attention.layers"),
        (r"\.c_([qkv])\.", lambda m: f".projections.{'qkv'.index(m[1])}."),
        (r"^conv([12])\.", lambda m: f"{_STAGES[m[1]]}.narrow."),
        (r"^swintransformer([12])\.layers", lambda m: f"{_STAGES[m[1]]}.groups"),
        (r"(groups\.\d)\.blocks", r"\1.layers"),
        (r"(groups\.\d)\.conv", r"\1.layers.2"),
        (r"norm1", "attention_norm"),
        (r"norm2", "mlp_norm"),
        (r"attn\.qkv", "project"),
        (r"attn\.proj", "output"),
        (r"attn\.relative_position_bias_table", "offsets"),
        (r"mlp\.fc1", "expand"),
        (r"mlp\.fc2", "contract"),
        (r"^fc_(score|weight)\.0", r"encoder.\1.first"),
        (r"^fc_(score|weight)\.3", r"encoder.\1.second"),
    ],
    unused=r"swintransformer[12]\.downsample\..*|.*\.(attn_mask|relative_position_index)",
    backbone=r"vit\.",
)

_DFSS_STAGES = {"21": 1, "22": 2, "23": 3, "3": 4}
DFSS = Names(
    [
        (r"^sf10([12])", lambda m: f"encoder.stages.0.branches.{int(m[1]) - 1}"),
        (r"^sfl1\.", "encoder.stages.0.merge."),
        (r"^sfl(21|22|23|3)\.", lambda m: f"encoder.stages.{_DFSS_STAGES[m[1]]}."),
        (r"\.conv1\.", ".first."),
        (r"\.conv2\.", ".second."),
        (r"\.conv\.0\.", ".conv."),
        (r"\.conv\.1\.", ".norm."),
        (r"^scl\.0", "encoder.merge"),
        (r"^scl\.2", "encoder.output"),
        (r"^distype_cls", "head.classifier.layers"),
        (r"^selayer\.fc", "head.attention.layers"),
        (r"^scw", "head.regressor"),
    ],
    unused=r"sf0\..*",
)

RICH_IQA = Names(
    [
        (r"^layers\.0", "head.first"),
        (r"^layers\.1", "head.second"),
        (r"^fc\.", "head.memory.attention."),
        (r"^conv_transform", "head.memory.content"),
        (r"^gcn\.conv_global", "head.memory.short_term.summary"),
        (r"^gcn\.bn_global", "head.memory.short_term.norm"),
        (r"^gcn\.conv1", "head.memory.short_term.mix"),
        (r"^gcn\.long_adj\.0", "head.memory.long_term.adjacency"),
        (r"^gcn\.long_weight\.0", "head.memory.long_term.weight"),
        (r"^gcn\.fc_eq3", "head.memory.long_term.adjacency_gate"),
        (r"^gcn\.fc_eq4", "head.memory.long_term.weight_gate"),
        (r"_gate_([wu])", lambda m: f"_gate.{'wu'.index(m[1])}"),
    ],
    unused=r"mask_mat|last_linear\..*",
    backbone=r"net\.",
)

# One class serves both of GraphIQA's phases, so each file also holds the other phase's layers.
_GRAPH = [
    (r"^domainlevelgraph\.", ""),
    (r"\.fc\.([024])\.", lambda m: f".layers.{int(m[1]) // 2}."),
    (r"\.gcn\.W(\d)\.", lambda m: f".layers.{int(m[1]) - 1}."),
    (r"^gcn_v\.", "head.builder.nodes."),
    (r"^gcn_e\.", "head.builder.edges."),
    (r"^domain_learner\.", "head.type_network."),
    (r"^hyperpred\.", "head.level_predictor.layers."),
    (r"^hyperpredmos\.", "head.regressor.layers."),
]
_NEITHER = r"(predictor|classifier|domainlevelgraph\.gcn_v\.gcn)\..*"
GRAPH_IQA = Names(
    _GRAPH,
    unused=rf"{_NEITHER}|domainlevelgraph\.(domain_learner|hyperpred)\..*",
    backbone=r"extractor\.feature_extractor\.",
    restoring=[
        (r"^0\.", "conv1."),
        (r"^1\.", "bn1."),
        (r"^([4-7])\.", lambda m: f"layer{int(m[1]) - 3}."),
    ],
)
GRAPH_IQA_PRETRAIN = GRAPH_IQA._replace(unused=rf"{_NEITHER}|hyperpredmos\..*")
