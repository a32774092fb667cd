#!/usr/bin/env bash
# Sets up .venv on first use, then runs Thalweg in it.
#
#   ./launch.sh [key=value ...]       a search; +experiment=19cnn without arguments
#   ./launch.sh test [pytest options]
#   ./launch.sh head | worker ADDRESS | status | stop
#   sbatch --nodes=4 launch.sh [key=value ...]
#
# THALWEG_VENV moves the environment, PYTHON picks the interpreter, THALWEG_EXTRAS=peers adds an extra.
set -euo pipefail

root=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
batch=false
if [[ -n ${SLURM_JOB_ID:-} && ! -f $root/pyproject.toml ]]; then
    batch=true # sbatch runs a copy of this file from its spool folder
    root=${THALWEG_ROOT:-$SLURM_SUBMIT_DIR}
fi
venv=${THALWEG_VENV:-$root/.venv}

make_venv() {
    local python
    for python in ${PYTHON:-python3 python3.13 python3.12 python3.11 python3.10}; do
        if "$python" -c 'import sys; sys.exit(not (3, 10) <= sys.version_info < (3, 14))' 2>/dev/null; then
            "$python" -m venv "$venv"
            return
        fi
    done
    echo "Error: Thalweg needs Python 3.10 to 3.13. Install one, or name it with PYTHON=/path/to/python." >&2
    exit 2
}

install() {
    local extras=$1 wanted stamp log
    stamp=$venv/.thalweg-installed${extras:+-$extras}
    wanted="$root $(cat "$root/pyproject.toml" "$root/constraints.txt" | cksum)"
    [[ -f $stamp && $(<"$stamp") == "$wanted" ]] && return
    [[ -x $venv/bin/pip ]] || make_venv
    log=$venv/install.log
    echo "Installing Thalweg into $venv. This takes a few minutes, once." >&2
    if ! "$venv/bin/python" -m pip install -c "$root/constraints.txt" -e "$root${extras:+[$extras]}" >"$log" 2>&1; then
        tail -n 20 "$log" >&2
        echo "Error: the install failed. The whole log is $log." >&2
        exit 1
    fi
    echo "$wanted" >"$stamp"
}

case ${1:-} in
    test)
        shift
        install "test,peers${THALWEG_EXTRAS:+,$THALWEG_EXTRAS}"
        cd "$root"
        export PYTHONHASHSEED=${PYTHONHASHSEED:-1} # SMAC's trials depend on the order of a set
        exec "$venv/bin/python" -m pytest -n 2 --dist worksteal "$@"
        ;;
    bench) install bench ;;
    *) install "${THALWEG_EXTRAS:-}" ;;
esac

[[ $# -gt 0 ]] || set -- +experiment=19cnn
if $batch; then set -- slurm "$@"; fi
THALWEG_PROGRAM=$0 exec "$venv/bin/thalweg" "$@"
