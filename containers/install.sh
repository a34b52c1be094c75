#!/bin/sh
# Install the checkout at /opt/parpme into a fresh Debian. Both container definitions run this.
set -eu
export PIP_NO_CACHE_DIR=1
bash /opt/parpme/scripts/setup
for program in parpme mpirun; do
    ln -sf "/opt/parpme/.venv/bin/$program" "/usr/local/bin/$program"
done

# An image is read-only, so compile the kernels now. On another kind of processor they are compiled
# again, into the user's own cache.
scratch=$(mktemp -d)
cd "$scratch"
parpme example tempered_2d >case.toml
mpirun -n 2 parpme run case.toml --set grid.cells=48 --set 'operator.1={kind="laplacian"}'
parpme run case.toml --set grid.cells=48 --set 'operator={kind="laplacian"}' --set time.theta=0 --overwrite
cd /
rm -rf "$scratch" /var/lib/apt/lists/* /var/cache/apt/archives/*.deb
