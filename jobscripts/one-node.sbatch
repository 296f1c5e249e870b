#!/bin/bash
# Everything on one node, with a simulation for each core. The study needs no [cluster] table.
#
#   sbatch jobscripts/one-node.sbatch study.toml run [options of hpcopt run]
#
#SBATCH --job-name=hpcopt
#SBATCH --time=12:00:00
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=4
##SBATCH --partition=compute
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
