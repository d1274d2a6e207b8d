# shellcheck shell=bash
# Your cluster's settings: the one file to edit. Variables in the environment win.

: "${PHESS_ACCOUNT:=}"
: "${PHESS_PARTITION:=}"    # the queue, under PBS
: "${PHESS_TIME:=01:00:00}" # the limit of one job
: "${PHESS_WARNING:=120}"   # seconds before that limit at which a Slurm job checkpoints and requeues itself
: "${PHESS_MAX_REQUEUES:=100}"
: "${PHESS_CORES_PER_NODE:=}" # PBS only; empty lets it place the ranks freely

load_modules() {
  # For example: module load openmpi petsc; source "$HOME/venvs/phess/bin/activate"
  :
}

# Sets the command that starts $1 ranks. It must belong to PETSc's MPI, and pass SIGUSR1 on.
set_launcher() {
  # shellcheck disable=SC2034  # read by common.sh
  launcher=(mpiexec -n "$1") # or: (srun --ntasks "$1")
}
