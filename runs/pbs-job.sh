#!/bin/bash
# A run that outlives its wall time: it checkpoints shortly before, and submits itself again.
#   qsub -v PGRADIV_OPTIONS="--problem step --Re 800 --h 1/64" runs/pbs-job.sh
# Run scripts/setup once on a login node. Submit from the checkout, or set PGRADIV_VENV.
#PBS -N pgradiv
#PBS -l select=1:ncpus=2:mpiprocs=2
#PBS -l walltime=01:00:00
#PBS -j oe
# qsub's own options are not passed on to the job. If you give any, such as -l or -q, repeat them in
# PGRADIV_QSUB. Without it the next job gets this one's queue, account and resources from qstat.

# PBS gives no warning, so keep this under the wall time by one factorisation and one checkpoint.
export PGRADIV_SECONDS=${PGRADIV_SECONDS:-3300}
export PGRADIV_OPTIONS=${PGRADIV_OPTIONS:---problem step --Re 800}
export PGRADIV_VENV=${PGRADIV_VENV:-.venv}
export PGRADIV_LAUNCHER=${PGRADIV_LAUNCHER:-mpiexec} PGRADIV_QSUB=${PGRADIV_QSUB:-}
cd "$PBS_O_WORKDIR" && source "$PGRADIV_VENV/bin/activate" || exit 1

timeout --foreground --preserve-status --signal USR1 "$PGRADIV_SECONDS" \
  $PGRADIV_LAUNCHER -n "$(wc -l <"$PBS_NODEFILE")" python -m pgradiv $PGRADIV_OPTIONS --resume
status=$?
if ((status == 4)); then
  read -ra again <<<"$PGRADIV_QSUB"
  if ((${#again[@]} == 0)); then
    # qstat folds long lines, and starts the rest with a tab.
    while read -r key _ value; do
      case $key in
        queue) again+=(-q "$value") ;;
        Account_Name) again+=(-A "$value") ;;
        Resource_List.select | Resource_List.place | Resource_List.walltime) again+=(-l "${key#*.}=$value") ;;
      esac
    done < <(qstat -f "$PBS_JOBID" 2>/dev/null | sed -z 's/\n\t//g')
  fi
  if ((${#again[@]} == 0)); then  # no qstat on this node, so go by the nodes that it was given
    ranks=$(grep -cxF "$(head -1 "$PBS_NODEFILE")" "$PBS_NODEFILE")
    again=(-l "select=$(sort -u "$PBS_NODEFILE" | wc -l):ncpus=$ranks:mpiprocs=$ranks" ${PBS_QUEUE:+-q "$PBS_QUEUE"})
  fi
  qsub "${again[@]}" -v PGRADIV_SECONDS,PGRADIV_OPTIONS,PGRADIV_VENV,PGRADIV_LAUNCHER,PGRADIV_QSUB "$0"
fi
exit $status
