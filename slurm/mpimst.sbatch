#!/usr/bin/env bash
# sbatch --nodes=N --ntasks=P slurm/mpimst.sbatch INPUT... -o OUT [options of mpimst run]
# Submit it from an environment in which mpimst and the matching mpiexec are on the PATH.
#SBATCH --job-name=mpimst
#SBATCH --output=mpimst-%j.log
#SBATCH --cpus-per-task=1
#SBATCH --time=01:00:00

# ---- Your site's settings: an account or partition as further #SBATCH lines, then any modules. ----
# module load mpich
# ----

set -euo pipefail
# The budget of each rank follows the job's --mem or --mem-per-cpu.
exec mpiexec -n "${SLURM_NTASKS:-1}" mpimst run "$@"
