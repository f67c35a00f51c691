"""From the names that tensors are published under to ours."""

from iqa_jax.models.backbones.mobilenet import DEPTHS

# What only a network's classifier or its pretraining needs, or what we compute, by our names.
UNNEEDED = (
    r"(fc|classifier|heads?|pre_logits|pooler|projection|decoder|layernorm|norm|fc_norm)\..*"
    r"|(cvt|vit|dinov2)\.layernorm\..*|logit_(scale|bias)"
    r"|.*(num_batches_tracked|mask_token|position_ids|relative_(coords_table|position_index))"
)

_ROLES = {"q": "query", "k": "key", "v": "value"}

# Each rule rewrites a part of a name; they apply in order.
RESNET = [
    # timm and torchvision
    (r"^conv1\.", "stem.conv."),
    (r"^bn1\.", "stem.norm."),
    (r"^layer(\d)\.", lambda m: f"stages.{int(m[1]) - 1}."),
    (r"\.conv(\d)\.", lambda m: f".layers.{int(m[1]) - 1}.conv."),
    (r"\.bn(\d)\.", lambda m: f".layers.{int(m[1]) - 1}.norm."),
    (r"downsample\.0", "shortcut.conv"),
    (r"downsample\.1", "shortcut.norm"),
    # transformers
    (r"^(resnet\.)?embedder\.embedder", "stem"),
    (r"^(?:resnet\.)?encoder\.stages\.(\d)\.layers", r"stages.\1"),
    (r"\.layer\.", ".layers."),
    (r"convolution", "conv"),
    (r"normalization", "norm"),
]
VIT = [
    # timm
    (r"^patch_embed\.proj", "embed"),
    (r"^cls_token", "class_token"),
    (r"^pos_embed", "positions"),
    (r"attn\.proj", "attention.output"),
    # transformers, and what the two share
    (r"^(vit|dinov2)\.", ""),
    (r"embeddings\.patch_embeddings\.projection", "embed"),
    (r"embeddings\.cls_token", "class_token"),
    (r"embeddings\.position_embeddings", "positions"),
    (r"encoder\.layer", "blocks"),
    (r"attention\.attention", "attention"),
    (r"attention\.output\.dense", "attention.output"),
    (r"layernorm_before|norm1", "attention_norm"),
    (r"layernorm_after|norm2", "mlp_norm"),
    (r"intermediate\.dense|mlp\.fc1", "expand"),
    (r"output\.dense|mlp\.fc2", "contract"),
    (r"layer_scale1\.lambda1", "attention_scale.scale"),
    (r"layer_scale2\.lambda1", "mlp_scale.scale"),
]
SIGLIP = [
    (r"^vision_model\.", ""),
    (r"embeddings\.patch_embedding", "embed"),
    (r"embeddings\.position_embedding\.weight", "positions"),
    (r"encoder\.layers", "blocks"),
    (r"^head\.layernorm", "pool.mlp_norm"),
    (r"^head\.", "pool."),
    (r"post_layernorm", "norm"),
    (r"layer_norm1", "attention_norm"),
    (r"layer_norm2", "mlp_norm"),
    (r"self_attn", "attention"),
    (r"q_proj", "query"),
    (r"k_proj", "key"),
    (r"v_proj", "value"),
    (r"out_proj", "output"),
    (r"mlp\.fc1", "expand"),
    (r"mlp\.fc2", "contract"),
]
CVT = [
    (r"^(cvt\.)?encoder\.", ""),
    (r"embedding\.convolution_embeddings\.projection", "embed"),
    (r"embedding\.convolution_embeddings\.normalization", "norm"),
    (r"cls_token", "class_token"),
    (r"attention\.attention\.projection_(\w+)", r"\1.dense"),
    (r"attention\.attention\.convolution_projection_(\w+)\.convolution_projection", r"\1"),
    (r"convolution", "conv"),
    (r"normalization", "norm"),
    (r"attention\.output\.dense", "output"),
    (r"layernorm_before", "attention_norm"),
    (r"layernorm_after", "mlp_norm"),
    (r"intermediate\.dense", "expand"),
    (r"output\.dense", "contract"),
]
MICROSOFT_CVT = [  # its authors' own code
    (r"^stage(\d)", r"stages.\1"),
    (r"patch_embed\.proj", "embed"),
    (r"patch_embed\.norm", "norm"),
    (r"cls_token", "class_token"),
    (r"blocks", "layers"),
    (r"attn\.conv_proj_([qkv])", lambda m: _ROLES[m[1]]),
    (r"attn\.proj_([qkv])", lambda m: f"{_ROLES[m[1]]}.dense"),
    (r"\.bn\.", ".norm."),
    (r"attn\.proj", "output"),
    (r"norm1", "attention_norm"),
    (r"norm2", "mlp_norm"),
    (r"mlp\.fc1", "expand"),
    (r"mlp\.fc2", "contract"),
]
# The rest are torchvision's.
ALEXNET = [
    (rf"^features\.{number}\.", f"stages.{place}.")
    for number, place in {0: "0.0", 3: "1.0", 6: "2.0", 8: "2.1", 10: "2.2"}.items()
]
_MOBILENET_PLACES = [f"{stage}.{i}" for stage, depth in enumerate(DEPTHS) for i in range(depth)]
MOBILENET = [
    (r"^features\.1\.conv\.(\d)", lambda m: f"features.1.conv.{int(m[1]) + 1}"),  # no expansion
    (r"conv\.([01])\.", lambda m: ("expand.", "depthwise.")[int(m[1])]),
    (r"conv\.([23])\.", lambda m: f"contract.{int(m[1]) - 2}."),
    (r"\.([01])\.(?=\w+$)", lambda m: (".conv.", ".norm.")[int(m[1])]),
    (r"^features\.0\.", "stem."),
    (r"^features\.18\.", f"stages.3.{DEPTHS[3]}."),
    *((rf"^features\.{n}\.", f"stages.{place}.") for n, place in enumerate(_MOBILENET_PLACES, 1)),
]
DENSENET = [
    (r"^features\.(conv|norm)0", r"stem.\1"),
    (r"^features\.norm5", "norm"),
    (r"^features\.transition(\d)", r"stages.\1.transition"),
    (r"^features\.denseblock(\d)", lambda m: f"stages.{int(m[1]) - 1}"),
    (r"denselayer(\d+)", lambda m: f"layers.{int(m[1]) - 1}"),
    (r"(conv|norm)\.?1\.", r"narrow.\1."),  # the published files have the dot
    (r"(conv|norm)\.?2\.", r"grow.\1."),
]
SWIN = [
    (r"^features\.0\.0", "stages.0.embed"),
    (r"^features\.0\.2", "stages.0.norm"),
    (r"^features\.(\d)", lambda m: f"stages.{int(m[1]) // 2}" + ".layers" * (int(m[1]) % 2)),
    (r"reduction", "merge"),
    (r"attn\.proj", "attention.output"),
    (r"attn\.logit_scale", "attention.log_scale"),
    (r"attn\.cpb_mlp\.0", "attention.position_bias.hidden"),
    (r"attn\.cpb_mlp\.2", "attention.position_bias.output"),
    (r"norm1", "attention_norm"),
    (r"norm2", "mlp_norm"),
    (r"mlp\.0", "expand"),
    (r"mlp\.3", "contract"),
]
