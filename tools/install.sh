#!/usr/bin/env bash
# Installs fevms into .venv, editable, with what it needs from the system.
#   PYTHON   the interpreter to build on; by default one is searched for
#   EXTRAS   the extras beside `binary`, separated by commas; by default `dev`
set -euo pipefail
cd -P "$(dirname "${BASH_SOURCE[0]}")/.."

venv=$PWD/.venv
stamp=$venv/installed       # written last, so only a finished install has it
unfinished=$venv/unfinished # a pip that was cut short can leave half a package that counts as installed
borrowed=$venv/borrowed     # the DOLFINx is the base Python's
extras=${EXTRAS-dev}

fail() {
    echo "error: $*" >&2
    exit 1
}

# Runs Python code for its status alone. This also weeds out pyenv shims with nothing behind them.
passes() { "$1" -c "$2" >/dev/null 2>&1; }
is_recent() { passes "$1" 'import sys; sys.exit(sys.version_info < (3, 12))'; }
has_venv() { passes "$1" 'import ensurepip, venv'; }
has_dolfinx() {
    passes "$1" 'from mpi4py import MPI
import dolfinx, sys
sys.exit([int(part) for part in dolfinx.__version__.split(".")[:2]] < [0, 11])'
}
wheel_fits() {
    passes "$1" 'import platform, sys
libc, version = platform.libc_ver()
fits = (platform.machine(), libc) == ("x86_64", "glibc") and [*map(int, version.split("."))] >= [2, 34]
sys.exit(not fits)'
}
debian_name() { "$1" -c 'import sys; print("python%d.%d" % sys.version_info[:2])'; }
identity() { "$1" -c 'import os, sys; print(os.path.realpath(sys.base_prefix), sys.version)'; }

# Installs Debian packages if that needs no password; otherwise prints the command.
bring() {
    local sudo=(env DEBIAN_FRONTEND=noninteractive)
    [[ $(id -u) == 0 ]] || sudo=(sudo -n "${sudo[@]}")
    if command -v apt-get >/dev/null && "${sudo[@]}" true 2>/dev/null; then
        echo "Installing $*"
        "${sudo[@]}" apt-get -qq update || true # one unreachable source need not stop the others
        "${sudo[@]}" apt-get -qq install -y --no-install-recommends "$@" </dev/null >/dev/null && return
    fi
    echo "On Debian or Ubuntu, run: sudo apt-get install $*" >&2
    return 1
}

find_python() {
    local candidate test pyenv
    pyenv=$(pyenv root 2>/dev/null) || pyenv=${PYENV_ROOT:-${HOME:-}/.pyenv}
    for candidate in python3 python; do
        if is_recent "$candidate" && has_dolfinx "$candidate"; then echo "$candidate" && return; fi
    done
    # The tested versions come first. A Python without venv is the last resort, as a package can mend it.
    for test in has_venv true; do
        for candidate in python3.1{2,3} "$pyenv"/versions/3.1[23]*/bin/python3 \
            python3 python python3.1{4..9} "$pyenv"/versions/*/bin/python3; do
            if is_recent "$candidate" && "$test" "$candidate"; then echo "$candidate" && return; fi
        done
    done
    fail "found no Python 3.12 or newer. Install one (on Debian 13 or Ubuntu 24.04:" \
        "sudo apt-get install python3-venv), or name it: make install PYTHON=/path/to/python"
}

# System site packages reach only the base interpreter, and the official image keeps its stack in a venv.
borrow_stack() {
    local packages launcher
    packages=$("$venv/bin/python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
    # The mpi4py wheel looks for MPI under the running prefix, which will no longer be the one that has it.
    "$1" -c 'import glob, site, sys
for folder in site.getsitepackages():
    print(f"import site; site.addsitedir({folder!a})")
for library in glob.glob(glob.escape(sys.prefix) + "/lib/libmpi.so.??")[:1]:
    print(f"import os; os.environ.setdefault(\"MPI4PY_LIBMPI\", {library!a})")' >"$packages/borrowed-stack.pth"
    launcher=$("$1" -c 'import os, sys; print(os.path.dirname(sys.executable))')/mpiexec
    if [[ -x $launcher ]]; then
        # Not a link: a launcher looks for its helpers beside the path it was called by.
        printf '#!/usr/bin/env bash\nexec %q "$@"\n' "$launcher" >"$venv/bin/mpiexec"
        chmod +x "$venv/bin/mpiexec"
    fi
    touch "$borrowed"
}

create_venv() {
    local python=${PYTHON:-} borrow=false
    [[ -n $python ]] || python=$(find_python)
    # By its real path, and past the old .venv, which may be active and is about to go.
    python=$("$python" -c 'import sys
print(sys._base_executable if sys.prefix == sys.argv[1] else sys.executable)' "$venv")
    if has_dolfinx "$python"; then
        echo "Using $python and its DOLFINx"
        borrow=true
    elif wheel_fits "$python"; then
        echo "Using $python and the DOLFINx wheel"
    else
        fail "$python has no DOLFINx 0.11, and the wheel needs Linux x86-64 with glibc 2.34 or newer." \
            "Run 'conda create -n fevms -c conda-forge fenics-dolfinx=0.11 petsc4py', activate that" \
            "environment and try again, or use the official DOLFINx Docker image. See docs/install.md."
    fi
    has_venv "$python" || bring "$(debian_name "$python")-venv" || fail "$python cannot create a venv."
    rm -rf "$venv"
    mkdir "$venv"
    touch "$unfinished"
    if $borrow; then
        "$python" -m venv --system-site-packages "$venv"
        borrow_stack "$python"
    else
        "$python" -m venv "$venv"
    fi
}

install_packages() {
    local pins=tools/constraints.txt wanted=binary${extras:+,$extras}
    if [[ -e $borrowed ]]; then
        # Other pins would shadow the packages that this DOLFINx was built against.
        pins=$venv/linters.txt wanted=$extras
        grep -E '^(mypy|ruff)==' tools/constraints.txt >"$pins"
    fi
    echo "Installing Python packages into .venv; the first time takes a few minutes"
    "$venv/bin/python" -m pip install --quiet --disable-pip-version-check \
        --constraint "$pins" --editable ".${wanted:+[$wanted]}"
    rm -f "$unfinished"
}

examine() {
    healthy=true
    report=$(PATH=$venv/bin:$PATH "$venv/bin/python" -m fevms doctor 2>&1) || healthy=false
}

complete_system() {
    local missing=()
    examine
    if grep -q '^compiler *PROBLEM' <<<"$report"; then
        missing+=(gcc libc6-dev)
        passes "$venv/bin/python" 'import os, sysconfig; os.stat(sysconfig.get_path("include") + "/Python.h")' ||
            missing+=("$(debian_name "$venv/bin/python")-dev")
    fi
    if grep -q '^rendering *PROBLEM' <<<"$report"; then missing+=(libegl1 libgl1 libgl1-mesa-dri); fi
    if ((${#missing[@]})) && bring "${missing[@]}"; then examine; fi
    echo "$report"
    $healthy || fail "fevms cannot solve here yet. Mend the problem above, then run make install again."
    if grep -q '^rendering *PROBLEM' <<<"$report"; then
        echo "warning: runs will give numbers, field files and flat pictures, but none in 3D." >&2
    fi
}

# A venv holds absolute paths, so one that was moved or copied is of no use.
is_usable() {
    [[ ! -e $unfinished ]] && is_recent "$venv/bin/python" && passes "$venv/bin/python" 'import pip' &&
        [[ ! -e $stamp || $(head -n 1 "$stamp") == "$venv" ]]
}

# A second install in the same checkout waits for the first.
exec 9<tools/install.sh
if command -v flock >/dev/null; then flock 9 || true; fi

if [[ -n ${PYTHON:-} ]]; then
    is_recent "$PYTHON" || fail "PYTHON=$PYTHON does not run, or is older than 3.12."
    if is_usable && [[ $(identity "$PYTHON") != "$(identity "$venv/bin/python")" ]]; then
        fail ".venv was made from another Python than $PYTHON. To replace it, first run: rm -r .venv"
    fi
fi

# Extras stay once installed, so that make docs and make test do not take turns at installing.
if [[ -e $stamp ]]; then extras=$({ sed -n 2p "$stamp" && echo "$extras"; } | tr , '\n' | sed '/^$/d' | sort -u | paste -sd , -); fi
state=$(echo "$venv" && echo "$extras" && cksum pyproject.toml tools/constraints.txt)
if ! is_usable; then
    create_venv
elif [[ -e $stamp && $(<"$stamp") == "$state" ]]; then
    exit 0
fi
rm -f "$stamp"
install_packages
# Where PYTHONDONTWRITEBYTECODE is set, every run would otherwise compile the editable package anew.
"$venv/bin/python" -m compileall -q fevms
complete_system
echo "$state" >"$stamp"
