#!/bin/bash
# Submits one run as an array of shards, and the job that merges them. The job file needs a seed.
#
#     slurm/array.sh 8 job.toml result.h5 [OPTIONS]
#
# OPTIONS go to sbatch, as in --account=NAME --ntasks=64 --time=4:00:00. The merge gets them too, but for
# the size and the time.
set -euo pipefail

shards=${1:?give the number of shards} job=${2:?name the job file} output=${3:?name the result file}
shift 3
here=$(dirname "$0")

array=$(GPMPI_SHARDS=$shards sbatch --parsable --array="1-$shards" "$@" "$here/run.sbatch" "$job" "$output")
echo "Submitted batch job ${array%%;*}"
cluster=
if [[ $array == *";"* ]]; then cluster=--clusters=${array#*;}; fi
# Without --kill-on-invalid-dep, one failed shard would leave the merge in the queue for ever.
sbatch "$@" --nodes=1 --ntasks=1 --ntasks-per-node=1 --time=0:30:00 $cluster \
    --dependency="afterok:${array%%;*}" --kill-on-invalid-dep=yes "$here/merge.sbatch" "$output"
