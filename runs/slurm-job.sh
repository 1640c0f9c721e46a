#!/bin/bash
# A run that outlives its time limit: it checkpoints shortly before, and queues itself again.
#   sbatch runs/slurm-job.sh --problem step --Re 800 --h 1/64
# Run scripts/setup once on a login node. Submit from the checkout, or set PGRADIV_VENV.
#SBATCH --job-name=pgradiv
#SBATCH --ntasks=2
#SBATCH --time=01:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
# The warning must come earlier than one factorisation and one checkpoint take.
#SBATCH --signal=B:USR1@300

# Load the modules that scripts/setup saw here.
source "${PGRADIV_VENV:-.venv}/bin/activate" || exit 1
(($#)) || set -- --problem step --Re 800

${PGRADIV_LAUNCHER:-mpiexec} -n "$SLURM_NTASKS" python -m pgradiv "$@" --resume &
launcher=$!
trap 'warned=1; kill -USR1 $launcher' USR1
# A signal ends `wait` early.
while wait $launcher; status=$?; ((status > 128)) && kill -0 $launcher 2>/dev/null; do :; done

if ((status == 4 && warned)); then
  scontrol requeue "$SLURM_JOB_ID"
fi
exit $status
