#!/usr/bin/env bash
# jobscripts/strong_scaling.sh FOLDER RANKS,RANKS,... CELLS [phess options...]
# Submits a Slurm job for each rank count: the same grid of CELLS a side on each rank count.
set -euo pipefail
jobscripts=$(cd "$(dirname "$0")" && pwd)
# shellcheck source=common.sh
. "$jobscripts/common.sh"
scaling_study strong "$@"
