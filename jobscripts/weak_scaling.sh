#!/usr/bin/env bash
# jobscripts/weak_scaling.sh FOLDER RANKS,RANKS,... CELLS [phess options...]
# Submits a Slurm job for each rank count: CELLS a side on the first rank count, and as many points a rank on the others.
set -euo pipefail
jobscripts=$(cd "$(dirname "$0")" && pwd)
# shellcheck source=common.sh
. "$jobscripts/common.sh"
scaling_study weak "$@"
