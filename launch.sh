#!/usr/bin/env bash
# Sets up .venv on first use, then runs Thalweg in it.
#
#   ./launch.sh [key=value ...]        a search; +experiment=19cnn without arguments
#   ./launch.sh test [pytest options]  -m '' adds the slow tests
#   ./launch.sh head | worker ADDRESS | status | stop
#   ./launch.sh check [key=value ...]  fetches the data and runs one short trial
#   sbatch --nodes=4 launch.sh [--ip=INTERFACE] [key=value ...]
#
# THALWEG_VENV moves the environment, PYTHON picks the interpreter, THALWEG_EXTRAS=peers adds an extra.
set -euo pipefail

root=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd -P)
batch=false
if [[ -n ${SLURM_JOB_ID:-} && ! -f $root/pyproject.toml ]]; then
    batch=true # sbatch runs a copy of this file from its spool folder
    submitted=$(scontrol show job "$SLURM_JOB_ID" 2>/dev/null | sed -n 's|^ *Command=\(.*\)/launch\.sh\( .*\)\{0,1\}$|\1|p') || true
    root=${THALWEG_ROOT:-${submitted:-${SLURM_SUBMIT_DIR:-.}}}
    if [[ ! -f $root/launch.sh || ! -d $root/thalweg ]]; then
        echo "Error: $root is not a checkout of Thalweg. Submit the job with THALWEG_ROOT set to one." >&2
        exit 2
    fi
    root=$(cd "$root" && pwd -P)
fi
venv=${THALWEG_VENV:-$root/.venv}
version=$(<"$root/.python-version")

has_wanted_version() {
    [[ $("$1" -c 'import sys; print(*sys.version_info[:2], sep=".")' 2>/dev/null) == "$version" ]]
}

make_venv() {
    local python
    for python in ${PYTHON:-python$version python3}; do
        if PYENV_DIR=$root has_wanted_version "$python"; then
            PYENV_DIR=$root "$python" -m venv "$venv"
            return
        fi
    done
    echo "Error: Thalweg needs Python $version. Install it, or name it with PYTHON=/path/to/python." >&2
    exit 2
}

install() {
    local extras=$1 wanted stamp log
    stamp=$venv/.thalweg-installed${extras:+-$extras}
    wanted="$root $(cat "$root/pyproject.toml" "$root/constraints.txt" | cksum)"
    [[ -f $stamp && $(<"$stamp") == "$wanted" ]] && return
    [[ -x $venv/bin/pip ]] || make_venv
    if ! has_wanted_version "$venv/bin/python"; then
        echo "Error: $venv was not made with Python $version. Delete it, and it is made again." >&2
        exit 2
    fi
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
        exec "$venv/bin/python" -m pytest -n 2 --dist worksteal -m "not slow" "$@"
        ;;
    bench) install bench ;;
    *) install "${THALWEG_EXTRAS:-}" ;;
esac

[[ $# -gt 0 ]] || set -- +experiment=19cnn
if $batch && [[ ! $1 =~ ^(list|report|upload|repair|bench|head|worker|slurm)$ ]]; then set -- slurm "$@"; fi
THALWEG_PROGRAM=$0 THALWEG_SCRIPT=$root/launch.sh exec "$venv/bin/thalweg" "$@"
