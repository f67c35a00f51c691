"""python train.py --config configs/gcn_mapper.py[:PRESET] [--workdir DIR] [--config.KEY=VALUE]"""

import sys

from iqa_jax.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
