#!/bin/bash
# Joins the shards that an array of run.sbatch has left beside the result. array.sh submits both.
#
#     sbatch slurm/merge.sbatch result.h5 [OPTIONS]
#
# OPTIONS go to `gpmpi merge`.
#SBATCH --job-name=gpmpi-merge
#SBATCH --ntasks=1
#SBATCH --time=0:30:00

gpmpi=("${GPMPI:-gpmpi}")

# End of the settings.

output=${1:?name the result file}
shift
exec "${gpmpi[@]}" merge --output="$output" "$@" -- "${output%.h5}".shard-*.h5
