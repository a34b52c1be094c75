#!/bin/bash
# A Slurm job that requeues itself until the run has finished. From the top of the checkout:
#
#     sbatch --ntasks=256 --time=12:00:00 scripts/job.sbatch CASE [options of parpme run]
#
# Run scripts/setup first, with the modules that the job will have. PARPME names the program if it is
# not .venv/bin/parpme, and PARPME_LAUNCHER the launcher if it is not srun.
#SBATCH --job-name=parpme
#SBATCH --requeue
#SBATCH --open-mode=append
# Five minutes before the limit, Slurm sends SIGUSR1 to the ranks; they save and exit with 3.
#SBATCH --signal=USR1@300

read -ra launcher <<<"${PARPME_LAUNCHER:-srun}"
# That signal may come too late for a long step, and misses ranks that mpirun started on this node.
# So the run is also told how long it has, less a twentieth.
limit=()
if end=$(squeue --noheader --jobs "$SLURM_JOB_ID" --format %e 2>/dev/null) && end=$(date --date "$end" +%s 2>/dev/null); then
    left=$(((end - $(date +%s)) * 19 / 20))
    ((left > 0)) && limit=(--wall-time "$left")
fi
"${launcher[@]}" "${PARPME:-.venv/bin/parpme}" run "${limit[@]}" "$@" --resume
status=$?
if ((status == 3)); then
    exec scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
