"""One config file for each method, and the start for a config of your own."""

from iqa_jax.configs._base import base_config

__all__ = ["base_config"]
