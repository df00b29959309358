#!/bin/sh
# Gather flowmod, its pinned wheels and the installer in a folder, for a machine with no internet.
#
#   [PYTHON=python3.12] deploy/bundle.sh [--controller] [--arch x86_64|aarch64] DIR
#
# --controller leaves out the solvers, pandas and EPANET. PYTHON must be of the target's version.
set -eu

fail() { echo "bundle.sh: $2" >&2; exit "$1"; }

project=$(cd "$(dirname "$0")/.." && pwd)
python=${PYTHON:-python3}
requirements=$project/requirements/product.txt
arch=$(uname -m)
version=$("$python" -c 'import sys; print("%d.%d" % sys.version_info[:2])')
out=
while [ $# -gt 0 ]; do
    case $1 in
        -h | --help) sed -n '2,6s/^# \{0,1\}//p' "$0"; exit ;;
        --controller) requirements=$project/deploy/controller.txt ;;
        --arch) arch=${2:?--arch needs a value}; shift ;;
        -*) fail 2 "unknown option $1; see --help" ;;
        *) out=${1%/} ;;
    esac
    shift
done
[ -n "$out" ] || fail 2 "name the folder to make; see --help"
[ ! -e "$out" ] || fail 2 "$out exists; name a new folder"

mkdir -p "$(dirname "$out")"
draft=$(mktemp -d "$out.XXXX")
trap 'rm -rf "$draft"' EXIT
trap 'exit 1' HUP INT TERM
pip() { "$python" -m pip --quiet --disable-pip-version-check "$@"; }

# glibc 2.28 is that of Debian 10 and RHEL 8. pip widens only the "2014" tag to the older ones by itself.
set -- --platform "manylinux2014_$arch"
for glibc in $(seq 17 28); do set -- "$@" --platform "manylinux_2_${glibc}_$arch"; done
pip download --dest "$draft/wheels" --only-binary :all: "$@" -r "$requirements" ||
    fail 1 "not all wheels could be had for Python $version on $arch; EPANET has none for ARM, so use --controller there"
pip download --dest "$draft/pip" --only-binary :all: --no-deps pip
pip wheel --wheel-dir "$draft/wheels" --no-deps "$project"

cp "$project/deploy/install.sh" "$project/deploy/flowmod@.service" "$draft/"
echo "Python $version on $arch" >"$draft/TARGET"
(cd "$draft" && sha256sum TARGET install.sh flowmod@.service pip/* wheels/* >SHA256SUMS)
chmod 755 "$draft"
mv "$draft" "$out"
echo "$out: $(cat "$out/TARGET"), $(du -sh "$out" | cut -f1). Copy it over, and run its install.sh."
