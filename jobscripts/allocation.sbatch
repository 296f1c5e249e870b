#!/bin/bash
# The coordinator and all workers in one job of several nodes, with a simulation for each task.
# The study needs `kind = "allocation"` in its [cluster] table.
#
#   sbatch jobscripts/allocation.sbatch study.toml run [options of hpcopt run]
#
#SBATCH --job-name=hpcopt
#SBATCH --time=12:00:00
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=2
#SBATCH --cpus-per-task=1
##SBATCH --partition=compute
##SBATCH --account=my-project
#SBATCH --no-kill
#SBATCH --requeue
#SBATCH --open-mode=append
set -e
study=${1:?give the study file} run=${2:?give the run folder}
shift 2

# module load python
# . ~/hpcopt/.venv/bin/activate

# Keep `exec`: hpcopt requeues the job before its time limit only if it has the script's place.
[ -d "$run/store.zarr" ] && exec hpcopt resume "$run" --workers "$SLURM_NTASKS" "$@"
exec hpcopt run "$study" --out "$run" --workers "$SLURM_NTASKS" "$@"
