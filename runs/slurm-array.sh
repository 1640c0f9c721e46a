#!/bin/bash
# A part of a sweep for each task of an array. They fill one table. Submit again to carry on.
#   sbatch runs/slurm-array.sh --problem step --h 1/32 --sweep Re=100,200,400,800
# Run scripts/setup once on a login node. Submit from the checkout, or set PGRADIV_VENV.
#SBATCH --job-name=pgradiv-array
#SBATCH --array=0-3
#SBATCH --ntasks=2
#SBATCH --time=01:00:00

source "${PGRADIV_VENV:-.venv}/bin/activate" || exit 1
(($#)) || set -- --problem step
[[ " $* " == *" --sweep"* ]] || set -- "$@" --sweep Re=100,200,400,800
part=$((SLURM_ARRAY_TASK_ID - ${SLURM_ARRAY_TASK_MIN:-0} + 1))/${SLURM_ARRAY_TASK_COUNT:-4}

exec ${PGRADIV_LAUNCHER:-mpiexec} -n "$SLURM_NTASKS" python -m pgradiv "$@" --part "$part" --resume
