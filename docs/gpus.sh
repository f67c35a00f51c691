#!/bin/bash
# docs/gpus.sh --config gcn_mapper:paper --workdir runs/koniq --config.data.name=koniq10k
# One job for each of this host's GPUs, or for each in CUDA_VISIBLE_DEVICES. They divide the splits.
listed=${CUDA_VISIBLE_DEVICES:-$(nvidia-smi --query-gpu=uuid --format=csv,noheader)} || exit
gpus=(${listed//,/ })
[[ ${#gpus[@]} -gt 0 ]] || { echo "No GPU was found." >&2; exit 1; }
jobs=()
trap 'kill -TERM "${jobs[@]}" 2>/dev/null' TERM INT  # each saves, and the same command resumes
for index in "${!gpus[@]}"; do
    CUDA_VISIBLE_DEVICES=${gpus[index]} \
        iqa-jax train --num-processes 1 --shard "$index/${#gpus[@]}" "$@" &
    jobs+=($!)
done
status=0
for job in "${jobs[@]}"; do
    until wait "$job"; do
        status=$?
        kill -0 "$job" 2>/dev/null || break  # else a signal has only interrupted the wait
    done
done
exit $status
