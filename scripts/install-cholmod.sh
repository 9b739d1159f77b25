#!/bin/sh
# Usage: install-cholmod.sh PYTHON [--if-possible]
# Builds the series of scikit-sparse that fits this system's SuiteSparse. With --if-possible, a
# system without SuiteSparse is no error: the tests then say that they skip CHOLMOD.
set -u
python=$1
optional=${2:-}

give_up() {
    [ -n "$optional" ] && exit 0
    echo "error: $1" >&2
    exit 1
}

find_headers() {
    for folder in "${SUITESPARSE_INCLUDE_DIR:-}" "${CONDA_PREFIX:-}/include/suitesparse" \
        /usr/include/suitesparse /usr/local/include/suitesparse /opt/homebrew/include/suitesparse \
        /usr/include; do
        if [ -f "$folder/cholmod.h" ] && [ -f "$folder/SuiteSparse_config.h" ]; then
            echo "$folder"
            return
        fi
    done
}

version() {
    awk -v name="SUITESPARSE_$1_VERSION" '$1 == "#define" && $2 == name { print $3 }' \
        "$headers/SuiteSparse_config.h"
}

"$python" -c 'import sksparse.cholmod' 2>/dev/null && exit 0

if [ "$(id -u)" = 0 ] && command -v apt-get >/dev/null; then
    wanted=
    [ -n "$(find_headers)" ] || wanted="libsuitesparse-dev libopenblas-dev"
    command -v g++ >/dev/null || wanted="$wanted g++"
    [ -f "$("$python" -c 'import sysconfig; print(sysconfig.get_path("include"))')/Python.h" ] ||
        wanted="$wanted python3-dev"
    if [ -n "$wanted" ]; then
        echo "installing $wanted"
        apt-get update -qq
        # shellcheck disable=SC2086
        DEBIAN_FRONTEND=noninteractive apt-get install -y -qq $wanted >/dev/null
    fi
fi

headers=$(find_headers)
[ -n "$headers" ] || give_up "SuiteSparse's headers were not found. Install libsuitesparse-dev and \
libopenblas-dev (Debian, Ubuntu) or suite-sparse (Homebrew), or set SUITESPARSE_INCLUDE_DIR"

# scikit-sparse 0.5 needs SuiteSparse 7.4.
if [ $(($(version MAIN) * 100 + $(version SUB))) -ge 704 ]; then
    series='scikit-sparse>=0.5,<0.6'
else
    series='scikit-sparse>=0.4.16,<0.5'
fi
echo "building $series for SuiteSparse $(version MAIN).$(version SUB)"
export SUITESPARSE_INCLUDE_DIR="$headers"
export SUITESPARSE_LIBRARY_DIR="${SUITESPARSE_LIBRARY_DIR:-${headers%/include*}/lib}"
"$python" -m pip install --quiet --disable-pip-version-check "$series" ||
    give_up "scikit-sparse did not build: it needs a C++ compiler and Python's headers"
