#!/usr/bin/env bash
# Installs fevms outside the checkout as users do, from a wheel and from a git URL. Both hold the last commit.
set -euo pipefail
cd -P "$(dirname "${BASH_SOURCE[0]}")/.."

python=$PWD/.venv/bin/python
# Older pips refuse a named requirement whose URL has no host.
url=git+file://localhost$("$python" -c 'import os, urllib.parse; print(urllib.parse.quote(os.getcwd()))')
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
# A clean copy, so that leftovers of an earlier build cannot stand in for a file that the wheel lacks.
git clone --quiet . "$scratch/source"
cd "$scratch"
unset PYTHONPATH
PATH=$scratch/env/bin:$PATH

new_environment() { "$python" -m venv --clear env; }
pip_install() { env/bin/python -m pip install --quiet --disable-pip-version-check --no-compile "$@"; }

asks_for_dolfinx() {
    if "$@" >said 2>&1 || ! grep -q "needs DOLFINx.*binary.*conda" said; then
        cat said
        echo "error: '$*' did not say how to get DOLFINx." >&2
        exit 1
    fi
}

runs_a_case() {
    rm -rf results
    fevms example layer-1d >c.toml
    fevms run c.toml
    test -s results/c/summary.json
    test -s results/c/solution.png
    fevms example advection-2d >c.toml
    fevms run c.toml
    test -s results/c/solution.png
}

new_environment
env/bin/python -m pip wheel --quiet --disable-pip-version-check --no-deps --wheel-dir dist ./source
wheel=$(echo dist/fevms-*.whl)
env/bin/python -c 'import sys, zipfile; print(*zipfile.ZipFile(sys.argv[1]).namelist(), sep="\n")' "$wheel" >packed
if git -C source ls-files fevms | grep -vxFf packed; then
    echo "error: the wheel lacks these files. Add them to package-data in pyproject.toml." >&2
    exit 1
fi

pip_install "$wheel"
fevms --help >/dev/null
fevms example layer-1d >c.toml
asks_for_dolfinx fevms run c.toml
asks_for_dolfinx fevms doctor
asks_for_dolfinx python -c 'import fevms; fevms.Scales'
echo "== wheel without DOLFINx: passed"

pip_install "${wheel}[binary]"
runs_a_case
echo "== wheel with [binary]: passed"

new_environment
pip_install "fevms[binary] @ $url"
runs_a_case
echo "== git URL with [binary]: passed"
