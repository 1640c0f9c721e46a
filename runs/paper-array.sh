#!/bin/bash
# The 160 cells of the paper's iteration tables, one for each task and without a time limit.
# Cells that the folder's iterations.csv already has are skipped. Submit again to carry on.
#   sbatch runs/paper-array.sh --output docs/paper
#   scripts/reproduce-paper --output docs/paper --no-run      afterwards, to write the tables
# Run scripts/setup once on a login node, and submit from the checkout.
#SBATCH --job-name=pgradiv-paper
#SBATCH --array=0-159
#SBATCH --ntasks=2
#SBATCH --mem=32G
#SBATCH --time=24:00:00

exec scripts/reproduce-paper --task "$SLURM_ARRAY_TASK_ID" --ranks "$SLURM_NTASKS" --time-limit inf "$@"
