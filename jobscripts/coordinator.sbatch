#!/bin/bash
# The coordinator as a small job, which submits its workers as other jobs. The study needs
# `kind = "slurm"` in its [cluster] table.
#
#   sbatch jobscripts/coordinator.sbatch study.toml run [options of hpcopt run]
#
#SBATCH --job-name=hpcopt
#SBATCH --time=1-00:00:00
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=1
#SBATCH --mem=4G
##SBATCH --partition=long
##SBATCH --account=my-project
#SBATCH --requeue
#SBATCH --open-mode=append
set -e
study=${1:?give the study file} run=${2:?give the run folder}
shift 2

# module load python
# . ~/hpcopt/.venv/bin/activate

# Keep `exec`: hpcopt requeues the job before its time limit only if it has the script's place.
[ -d "$run/store.zarr" ] && exec hpcopt resume "$run" "$@"
exec hpcopt run "$study" --out "$run" "$@"
