#!/usr/bin/env bash
# Install a built wheel, then the git repository, and run the quick start outside the checkout.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
"${PYTHON:-python3}" -m build --wheel --outdir "$work" "$root" >/dev/null
"${PYTHON:-python3}" -m venv "$work/env"
cp "$root/examples/quickstart.py" "$work"
cd "$work"
unset PYTHONPATH
for source in ./*.whl "git+file://$root"; do
  env/bin/pip install -q "$source"
  env/bin/python quickstart.py
  env/bin/pip uninstall -q -y tmvt_jax
done
