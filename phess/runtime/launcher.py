"""What the launcher says about this process, before MPI has started."""

import os

# How many processes there are, and which one this is.
_OF_MPIEXEC = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
)
_OF_SRUN = (("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"), ("PMI_SIZE", "PMI_RANK"))


def launched_as() -> tuple[int, int]:
    """This process's number and the process count, as far as the launcher tells."""
    if os.environ.get("PHESS_SEPARATE_COPIES", "") not in ("", "0"):
        return 0, 1
    sources = [*_OF_MPIEXEC, *_OF_SRUN]
    if _is_typed_in_srun_shell():
        sources = [source for source in sources if source not in _OF_SRUN]
    for size, rank in sources:
        if os.environ.get(size, "").isdigit() and os.environ.get(rank, "").isdigit():
            return int(os.environ[rank]), int(os.environ[size])
    return 0, 1


def _is_typed_in_srun_shell() -> bool:
    """The shell of `srun --pty` is task 0 of its step, and its commands inherit the variables that say so."""
    is_the_task = os.environ.get("SLURM_TASK_PID") == str(os.getpid())
    is_first = os.environ.get("SLURM_PROCID", "0") == os.environ.get("PMI_RANK", "0") == "0"
    return "SLURM_PTY_PORT" in os.environ and is_first and not is_the_task
