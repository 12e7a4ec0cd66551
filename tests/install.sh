#!/usr/bin/env bash
# Install a wheel into a clean environment, and the git repository as a notebook does in Colab, beside an old JAX.
# Use each from outside the checkout.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
awk '/^```python/ {inside = 1; next} inside && /^```/ {exit} inside' "$root/README.md" > example.py
git clone --quiet "$root" source

for way in wheel git; do
    "${PYTHON:-python3}" -m venv "$way"
    pip=("$way/bin/python" -m pip --quiet --disable-pip-version-check)
    if [ "$way" = wheel ]; then
        "${pip[@]}" wheel --no-deps --wheel-dir dist ./source
        "${pip[@]}" install dist/*.whl
    else
        "${pip[@]}" install jax==0.7.2
        "$way/bin/python" - "$root" <<'PYTHON'
import importlib.metadata, json, sys

with open(f"{sys.argv[1]}/notebooks/4-jax-models.ipynb") as file:
    cell = next("".join(cell["source"]) for cell in json.load(file)["cells"] if cell["cell_type"] == "code")
sys.modules["google.colab"] = sys
exec(cell.replace("./mlsa_jax", f"git+file://{sys.argv[1]}"))
assert importlib.metadata.version("jax") == importlib.metadata.version("jaxlib") == "0.7.2"
PYTHON
    fi
    "$way/bin/python" example.py
    "${pip[@]}" install matplotlib
    XDG_CACHE_HOME=$work/cache "$way/bin/python" -m mlsa_jax paper --steps 20 --replications 4
    test -s paper.png && rm paper.png
done
