"""One TFDS builder for each database. Importing this package registers them all with TFDS."""

import importlib
import pkgutil

for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")
