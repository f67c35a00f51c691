#!/bin/bash
# sbatch docs/slurm.sh --config rich_iqa:paper --workdir runs/koniq --config.data.name=koniq10k
#SBATCH --nodes=2 --ntasks-per-node=1 --gpus-per-node=4 --cpus-per-task=32
#SBATCH --requeue --open-mode=append
# Two minutes before the time limit, the run saves and stops. Submit it again to carry on.
#SBATCH --signal=TERM@120
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" --kill-on-bad-exit iqa-jax train "$@"
