#!/bin/bash
# A run that outlives its time limit: it writes a checkpoint, requeues itself and goes on.
#
#     sbatch --account=NAME --ntasks=256 --time=4:00:00 slurm/run.sbatch job.toml result.h5 [OPTIONS]
#
# OPTIONS go to `gpmpi run`. As an array (see array.sh), each element does one shard.
#SBATCH --job-name=gpmpi
#SBATCH --ntasks=2
#SBATCH --time=1:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@60

gpmpi=("${GPMPI:-gpmpi}")
# "srun --mpi=pmix" suits Open MPI and "srun --mpi=pmi2" MPICH; "mpirun" also works.
read -ra launcher <<<"${GPMPI_LAUNCHER:-srun}"

# End of the settings.

job=${1:?name the job file} output=${2:?name the result file}
shift 2
id=$SLURM_JOB_ID
if [[ -n ${SLURM_ARRAY_TASK_ID:-} ]]; then
    id=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID
    output=${output%.h5}.shard-$SLURM_ARRAY_TASK_ID.h5
    set -- "$@" --shard "$SLURM_ARRAY_TASK_ID/${GPMPI_SHARDS:-$SLURM_ARRAY_TASK_MAX}"
fi

# SLURM's warning comes to this shell, which passes it on: mpirun's ranks would not get it otherwise.
warned= child=
trap 'warned=yes; kill -USR1 $child 2>/dev/null' USR1
trap : TERM # stay until the ranks have written their checkpoint

"${launcher[@]}" "${gpmpi[@]}" run --resume --output="$output" "$@" -- "$job" &
child=$!
while kill -0 $child 2>/dev/null; do wait $child; done # a signal ends a wait early
wait $child
status=$?

# 75 means "stopped early". A warning that comes while the ranks are starting kills them instead.
if ((status == 75)) || [[ -n $warned && $status -eq $((128 + $(kill -l USR1))) ]]; then
    # A job that has been cancelled stays so, and SLURM itself requeues one that it pre-empts.
    if [[ $(squeue --noheader --jobs="$id" --format=%T) == RUNNING ]]; then
        scontrol requeue "$id"
    fi
fi
exit $status
