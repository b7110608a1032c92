# Sourced by the other scripts: go to the project's root and activate .venv, with MPI and the extras named in $1.
cd "$(dirname "${BASH_SOURCE[0]}")/.." || exit
[ -x .venv/bin/python ] || "${PYTHON:-python3}" -m venv .venv
export PATH=$PWD/.venv/bin:$PATH
extras=mpich${1:+,$1}
if ! cmp -s pyproject.toml ".venv/installed-$extras"; then
  echo "Installing mpimst[$extras] into .venv" >&2
  python -m pip install --quiet --editable ".[$extras]"
  cp pyproject.toml ".venv/installed-$extras"
  cp pyproject.toml .venv/installed-mpich
fi
export UCX_NET_DEVICES=lo  # all ranks are on this machine, so none should listen on the network
