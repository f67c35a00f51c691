#!/bin/bash
# sbatch docs/array.sh --config gcn_mapper:paper --workdir runs/koniq --config.data.name=koniq10k
#SBATCH --array=0-9 --ntasks=1 --gpus=1 --cpus-per-task=8
#SBATCH --requeue --open-mode=append
# Two minutes before the time limit, a job saves and stops. Submit the whole array again to carry on.
#SBATCH --signal=B:TERM@120
exec iqa-jax train --num-processes 1 --shard "$SLURM_ARRAY_TASK_ID/$SLURM_ARRAY_TASK_COUNT" "$@"
