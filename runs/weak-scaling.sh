#!/bin/bash
# Weak scaling of multigrid on the cube, at about 100,000 unknowns a rank: 1,000 ranks get 10^8.
#   for n in 1 8 64 216 1000; do sbatch --ntasks=$n runs/weak-scaling.sh; done
# Compare `seconds` and `linear_iterations` in results/weak-*/summary.json, and PETSc's log beside it.
# Run scripts/setup once on a login node. Submit from the checkout, or set PGRADIV_VENV.
#SBATCH --job-name=pgradiv-weak
#SBATCH --ntasks=8
#SBATCH --mem-per-cpu=2G
#SBATCH --time=00:30:00

source "${PGRADIV_VENV:-.venv}/bin/activate" || exit 1
# A multiple of 4, so that the coarser meshes are nested.
cells=$(python -c "print(4 * round(3.6 * $SLURM_NTASKS ** (1 / 3)))")
output=results/weak-$SLURM_NTASKS
mkdir -p results

exec ${PGRADIV_LAUNCHER:-mpiexec} -n "$SLURM_NTASKS" python -m pgradiv --problem cavity3d --Re 400 --degree 1 \
  --h "1/$cells" --solver multigrid --output "$output" --overwrite -log_view ":$output.log" "$@"
