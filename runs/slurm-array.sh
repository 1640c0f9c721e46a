#!/bin/bash
# One Reynolds number for each task of an array, each into its own folder. Submit again to carry on.
#   sbatch runs/slurm-array.sh --problem step --h 1/32
# Run scripts/setup once on a login node. Submit from the checkout, or set PGRADIV_VENV.
#SBATCH --job-name=pgradiv-array
#SBATCH --array=0-3
#SBATCH --ntasks=2
#SBATCH --time=01:00:00

reynolds=(100 200 400 800)
source "${PGRADIV_VENV:-.venv}/bin/activate" || exit 1
(($#)) || set -- --problem step

exec ${PGRADIV_LAUNCHER:-mpiexec} -n "$SLURM_NTASKS" python -m pgradiv "$@" --Re "${reynolds[SLURM_ARRAY_TASK_ID]}" --resume
