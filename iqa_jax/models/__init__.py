"""The papers' networks, their parts and their backbones, as ordinary Flax NNX modules.

Each takes plain arguments whose defaults are its paper's, and sRGB pixels as floats on 0..1. Like
Flax's own layers, each starts in training mode. No constructor reads or downloads anything.
"""

from iqa_jax.models.backbones.alexnet import AlexNet
from iqa_jax.models.backbones.base import Backbone
from iqa_jax.models.backbones.concatenated import ConcatenatedBackbones
from iqa_jax.models.backbones.cvt import CvT
from iqa_jax.models.backbones.densenet import DenseNet
from iqa_jax.models.backbones.mobilenet import MobileNet
from iqa_jax.models.backbones.resnet import ResNet
from iqa_jax.models.backbones.siglip import SigLIP
from iqa_jax.models.backbones.swin import Swin
from iqa_jax.models.backbones.vgg import VGG
from iqa_jax.models.backbones.vit import VisionTransformer
from iqa_jax.models.base import Model
from iqa_jax.models.cnniqa import CNNIQA
from iqa_jax.models.dbcnn import DBCNN
from iqa_jax.models.dfss import DFSSIQA, KLStatisticsHead
from iqa_jax.models.distortion_graph import EdgeEmbeddingGraph
from iqa_jax.models.gcn_mapper import GCNLabelMapper, LabelMapperNetwork, label_graph
from iqa_jax.models.graph_iqa import GraphIQA, GraphIQAPretraining
from iqa_jax.models.hyper_iqa import HyperIQA
from iqa_jax.models.linear import LinearRegressor
from iqa_jax.models.maniqa import MANIQA
from iqa_jax.models.pooling import PooledStages, Pooling
from iqa_jax.models.prediction import Prediction
from iqa_jax.models.rich_iqa import GatedMemoryGCN, RichIQA

__all__ = [
    "CNNIQA",
    "DBCNN",
    "DFSSIQA",
    "MANIQA",
    "VGG",
    "AlexNet",
    "Backbone",
    "ConcatenatedBackbones",
    "CvT",
    "DenseNet",
    "EdgeEmbeddingGraph",
    "GCNLabelMapper",
    "GatedMemoryGCN",
    "GraphIQA",
    "GraphIQAPretraining",
    "HyperIQA",
    "KLStatisticsHead",
    "LabelMapperNetwork",
    "LinearRegressor",
    "MobileNet",
    "Model",
    "PooledStages",
    "Pooling",
    "Prediction",
    "ResNet",
    "RichIQA",
    "SigLIP",
    "Swin",
    "VisionTransformer",
    "label_graph",
]
