"""DFSS-IQA. docs/methods/dfss.md explains each key."""

from ml_collections import ConfigDict

from iqa_jax.configs._base import PRESETS, base_config, end_to_end


def get_config(preset: str = "quick") -> ConfigDict:
    config = base_config("dfss", preset, PRESETS)
    end_to_end(config, "", size=32, crops=-1, train_crops=16, flip=True)
    config.update(splits=1, batch_size=8, max_steps=300, validate_epochs=1000, select="last")
    config.protocol.validation = 0.0
    config.model = {
        "width": 4,
        "feature_width": 64,
        "local_contrast": preset != "paper",  # normalise the pixels: learning starts sooner
        "statistics": True,  # off: regress on the features themselves
        "attention": True,
        "disentangle": False,  # the paper's two layers, in place of a split of the channels
        "pooling_floor": 1e-6,  # within a patch, a smaller variance counts as zero
        "variance_floor": 1e-3,
        "deviation_floor": 0.0,  # Eq. 5's; 0 for the root of the variance's
        "output_scale": 1.0,
    }
    config.loss.update(score="l1", scale=100.0, margin=1.0, squared_distances=False)
    config.loss.update(triplet_weight=1.0, mmd_weight=0.005, class_weight=1.0, pristine_weight=1.0)
    config.optimizer.update(learning_rate=3e-3, schedule="cosine", warmup=0.03, clip=1.0)
    if preset != "quick":
        config.edition, config.protocol.logistic = 2, 5
    if preset == "short":
        config.update(max_steps=900)
        config.model.update(width=8, feature_width=128)
        config.optimizer.learning_rate = 2e-3
    if preset == "paper":
        # The authors' 201 epochs each pass over the images 16 times.
        config.update(splits=10, batch_size=32, max_steps=0, epochs=3216, validate_epochs=160)
        config.update(select="best", edition=3)
        config.model.deviation_floor = 1e-9
        config.protocol.validation = 0.2
        config.views.train_crops = 32
        config.model.update(width=64, feature_width=512, variance_floor=1e-12, output_scale=100.0)
        config.optimizer.update(learning_rate=1e-4, weight_decay=1e-4, schedule="constant")
        config.optimizer.update(warmup=0.0, clip=0.0)
    return config
