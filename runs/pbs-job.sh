#!/bin/bash
# A run that outlives its wall time: it checkpoints shortly before, and submits itself again.
#   qsub -v PGRADIV_OPTIONS="--problem step --Re 800 --h 1/64" runs/pbs-job.sh
# Run scripts/setup once on a login node. Submit from the checkout, or set PGRADIV_VENV.
#PBS -N pgradiv
#PBS -l select=1:ncpus=2:mpiprocs=2
#PBS -l walltime=01:00:00
#PBS -j oe

# PBS gives no warning, so keep this under the wall time by one factorisation and one checkpoint.
export PGRADIV_SECONDS=${PGRADIV_SECONDS:-3300}
export PGRADIV_OPTIONS=${PGRADIV_OPTIONS:---problem step --Re 800}
export PGRADIV_VENV=${PGRADIV_VENV:-.venv}
cd "$PBS_O_WORKDIR" && source "$PGRADIV_VENV/bin/activate" || exit 1

timeout --foreground --preserve-status --signal USR1 "$PGRADIV_SECONDS" \
  ${PGRADIV_LAUNCHER:-mpiexec} -n "$(wc -l <"$PBS_NODEFILE")" python -m pgradiv $PGRADIV_OPTIONS --resume
status=$?
if ((status == 4)); then
  qsub -v PGRADIV_SECONDS,PGRADIV_OPTIONS,PGRADIV_VENV "$0"
fi
exit $status
