#!/bin/bash
# docs/mpirun.sh host1,host2 --config rich_iqa:paper --workdir runs/koniq --config.data.name=koniq10k
hosts=$1
shift
# Open MPI would bind each process to one core or socket, and decoding needs them all.
exec mpirun --host "$hosts" --bind-to none -x PATH \
    iqa-jax train --coordinator "${hosts%%[,:]*}:${PORT:-29500}" "$@"
