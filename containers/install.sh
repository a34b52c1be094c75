#!/bin/sh
# Install the checkout at /opt/parpme into a fresh Debian. Both container definitions run this.
# Its argument is the width of PETSc's indices, 32 or 64.
set -eu
export PIP_NO_CACHE_DIR=1
case ${1:-32} in
    32) bash /opt/parpme/scripts/setup ;;
    64) bash /opt/parpme/scripts/setup --64-bit-indices ;;
    *) echo "INDICES must be 32 or 64" >&2; exit 2 ;;
esac
for program in parpme mpirun; do
    ln -sf "/opt/parpme/.venv/bin/$program" "/usr/local/bin/$program"
done

# An image is read-only, so compile the kernels now. On another kind of processor they are compiled
# again, into the user's own cache.
/opt/parpme/.venv/bin/python -m parpme.run.precompile
rm -rf /var/lib/apt/lists/* /var/cache/apt/archives/*.deb
