#!/bin/sh
# Run pytest on Windows x64 under wine, or on aarch64 Linux under qemu, from an x86-64 Debian or Ubuntu machine.
#
#     tests/emulate.sh windows|arm FOLDER [pytest's arguments]
#
# The other platform's Python and libraries are kept in FOLDER, which takes about 1.5 GB. The tests run on this checkout.
set -eu
platform=$1
mkdir -p "$2"
place=$(cd "$2" && pwd)
shift 2
cd "$(dirname "$0")/.."

fail() {
    echo "$1" >&2
    exit 2
}

# uv resolves with the other platform's markers, which `pip --platform` does not.
install_libraries() {
    triple=$1
    target=$2
    shift 2
    cmp -s pyproject.toml "$place/installed" && return
    "${PYTHON:-python3}" -m venv "$place/uv"
    "$place/uv/bin/pip" install --quiet uv
    "$place/uv/bin/uv" pip install --quiet --python "$place/uv/bin/python" --python-version 3.12 \
        --python-platform "$triple" --only-binary :all: --target "$target" \
        --requirement pyproject.toml --extra cluster --extra sbml --extra sensitivity hypothesis pytest "$@"
    cp pyproject.toml "$place/installed"
}

on_windows() {
    if ! command -v wine >/dev/null; then
        [ "$(id -u)" = 0 ] || fail "This needs wine: sudo apt-get install --no-install-recommends wine wine64"
        apt-get update -qq
        DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends wine wine64 >/dev/null
    fi
    export WINEPREFIX="$place/prefix" WINEDEBUG=-all
    # wine 8's own ucrtbase lacks a function that NumPy calls.
    export WINEDLLOVERRIDES='mscoree=;mshtml=;ucrtbase,vcruntime140,vcruntime140_1,msvcp140=n,b;winedbg.exe=d'
    if [ ! -e "$place/python/DLLs/_wmi.off" ]; then
        micromamba create --quiet --yes --prefix "$place/python" --platform win-64 --channel conda-forge python=3.12
        wine winecfg -v win10
        mv "$place/python/DLLs/_wmi.pyd" "$place/python/DLLs/_wmi.off" # With it, platform.machine() aborts in wine 8.
    fi
    # Later versions of typer need pydantic_core, which wine 8 cannot load.
    install_libraries x86_64-pc-windows-msvc "$place/python/Lib/site-packages" typer==0.26.0
    WINEPATH="$(winepath -w "$place/python");$(winepath -w "$place/python/Library/bin")"
    PYTHONPATH=$(winepath -w "$PWD")
    PEERFLOW_CACHE=$(winepath -w "$place/cache")
    PEERFLOW_TEST_DATA=$(winepath -w "${PEERFLOW_TEST_DATA:-../shared/data}")
    export WINEPATH PYTHONPATH PEERFLOW_CACHE PEERFLOW_TEST_DATA
    # Python's output must go to a pipe in wine 8, and a pipeline hides the status of its first command.
    rm -f "$place/passed"
    { wine "$place/python/python.exe" -m pytest -p no:cacheprovider -p no:hypothesispytest "$@" </dev/null 2>&1 &&
        touch "$place/passed"; } | cat
    [ -e "$place/passed" ]
}

on_arm() {
    qemu=$place/usr/bin/qemu-aarch64-static
    if [ ! -e "$qemu" ]; then
        # It is unpacked and not installed, so that nothing is registered with the kernel.
        [ "$(id -u)" != 0 ] || apt-get update -qq
        (cd "$place" && apt-get download -qq qemu-user-static)
        dpkg-deb --fsys-tarfile "$place"/qemu-user-static*.deb | tar x -C "$place" ./usr/bin/qemu-aarch64-static
        rm "$place"/qemu-user-static*.deb
    fi
    if [ ! -e "$place/python/bin/python3.12" ]; then
        CONDA_OVERRIDE_GLIBC=2.28 micromamba create --quiet --yes --prefix "$place/python" --platform linux-aarch64 \
            --channel conda-forge python=3.12 sysroot_linux-aarch64=2.28 libstdcxx
    fi
    install_libraries aarch64-manylinux_2_28 "$place/python/lib/python3.12/site-packages"
    export PYTHONPATH="$PWD" PEERFLOW_CACHE="$place/cache"
    "$qemu" -cpu neoverse-n1 -L "$place/python/aarch64-conda-linux-gnu/sysroot" "$place/python/bin/python3.12" \
        -m pytest -p no:cacheprovider "$@"
}

command -v micromamba >/dev/null || fail "This needs micromamba, to fetch the other platform's Python."
export MPLBACKEND=Agg
case $platform in
windows) on_windows "$@" ;;
arm) on_arm "$@" ;;
*) fail "The platform must be windows or arm, not $platform." ;;
esac
