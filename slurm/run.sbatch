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
id=${SLURM_JOB_ID:-}
if [[ -n ${SLURM_ARRAY_TASK_ID:-} ]]; then
    id=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID
    output=${output%.h5}.shard-$SLURM_ARRAY_TASK_ID.h5
    set -- "$@" --shard "$SLURM_ARRAY_TASK_ID/${GPMPI_SHARDS:-$SLURM_ARRAY_TASK_MAX}"
fi

# SLURM's warning comes to this shell, which passes it on: mpirun's ranks would not get it otherwise.
warned= ended=
trap 'warned=yes; kill -USR1 $! 2>/dev/null' USR1 # it may come before $child is set
trap 'ended=yes' TERM # stay until the ranks have written their checkpoint

progress() { [[ -e $output ]] && "${gpmpi[@]}" show --status -- "$output" 2>/dev/null; }
retry() { # SLURM's controller may be too busy to answer
    for pause in 1 2 4 8; do "$@" && return || sleep $pause; done
    "$@"
}
ask_state() {
    state=$(unset "${!SQUEUE_@}"; squeue --noheader --all --states=all --jobs="$id" --format=%T) && [[ -n $state ]]
}
leave() {
    echo "gpmpi: this script does not requeue the job, for $1. Submitting it again continues the run."
    exit $status
}

before=$(progress)
"${launcher[@]}" "${gpmpi[@]}" run --resume --output="$output" "$@" -- "$job" &
child=$!
while kill -0 $child 2>/dev/null; do wait $child; done # a signal ends a wait early
wait $child
status=$?
((status == 0)) && exit 0

# The launcher's status says little: under KillOnBadExit, the first rank to exit gets the others killed.
# So the result decides. A run that got nowhere goes on only if it was stopped (75), or warned as it started.
after=$(progress)
if ((status < 0)); then # bash loses the status of a child that ends just as a signal comes
    [[ -n $after && $after != unfinished* && $after != "$before" ]] && exit 0
    status=75
fi
if [[ $after != "$before" && -n $after ]]; then
    [[ $after == unfinished* ]] || exit $status
elif ((status != 75)) && [[ -z $warned || $status -lt 128 ]]; then
    leave "the run failed with status $status and saved nothing new"
fi

# A job that has been cancelled stays so, and SLURM itself requeues one that it pre-empts or whose node fails.
if retry ask_state; then
    [[ $state == RUNNING ]] || leave "SLURM has it as $state, and requeues it itself if that is due"
elif [[ -n $ended ]]; then
    leave "it was told to end, and squeue does not say why"
fi
echo "gpmpi: requeuing job $id${after:+, which is ${after% *} at ${after#* } trajectories}."
retry scontrol requeue "$id" || leave "scontrol requeue failed"
exit $status
