"""One config file for each method, and the start for a config of your own.

Example:
    >>> from iqa_jax.configs import base_config
    >>> config = base_config("my_method", "quick")
    >>> config.model = {"hidden": 32}
    >>> config.method, config.model.hidden, config.batch_size
    ('my_method', 32, 16)
"""

from iqa_jax.configs._base import base_config

__all__ = ["base_config"]
