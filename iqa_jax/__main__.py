import sys

from iqa_jax.cli import main

sys.exit(main())
