#!/usr/bin/env bash
# Install the committed project outside the checkout, as a user would, and see that it works:
# from a built wheel, from a git URL, and the client alone. It needs a package index, and uses uv
# where there is one. Kernels are compiled once, unless NESTRACK_CACHE already has them.
set -euo pipefail

repo=$(git -C "$(dirname "$0")" rev-parse --show-toplevel)
source="git+file://$repo@$(git -C "$repo" rev-parse HEAD)"
work=$(mktemp -d)
server=
trap 'stop_server; rm -rf "$work"' EXIT
unset PYTHONPATH VIRTUAL_ENV NESTRACK_API_KEY NESTRACK_API_KEYS NESTRACK_HOST
export NESTRACK_CACHE=${NESTRACK_CACHE:-$work/cache}
cd "$work"

install() { # ENVIRONMENT REQUIREMENT
    if command -v uv >/dev/null; then
        uv venv -q --python "${PYTHON:-python3}" "$1" && uv pip install -q --python "$1" "$2"
    else
        "${PYTHON:-python3}" -m venv "$1" && "$1/bin/pip" install -q "$2"
    fi
}

start_server() { # ENVIRONMENT; sets url
    "$1/bin/nestrack" serve --port 0 --store "$1-store" >server.log 2>&1 &
    server=$!
    for _ in $(seq 900); do
        url=$(sed -n 's|.*The dashboard is at \(.*\)/$|\1|p' server.log)
        [ -z "$url" ] || return 0
        kill -0 "$server" 2>/dev/null || break
        sleep 1
    done
    cat server.log >&2
    return 1
}

stop_server() {
    [ -z "$server" ] || { kill "$server" 2>/dev/null && wait "$server"; } || true
    server=
}

serve_and_replay() { # ENVIRONMENT
    local nestrack=$1/bin/nestrack
    start_server "$1"
    "$nestrack" simulate --model wheeled-robot --steps 200 --dt 0.1 --out rows.csv
    "$nestrack" replay rows.csv --model wheeled-robot --out local.csv --plot report.html
    "$nestrack" replay rows.csv --model wheeled-robot --out served.csv --url "$url" >/dev/null
    [ "$(wc -l <served.csv)" -eq 201 ]
    cmp local.csv served.csv
    "$1/bin/python" - "$url" <<'PYTHON'
import re, sys, httpx

with httpx.Client(base_url=sys.argv[1], trust_env=False) as http:
    page = http.get("/").raise_for_status().text
    assets = re.findall(r'(?:src|href)="([^"#:]+\.(?:js|css|svg))"', page)
    assert assets, "the dashboard names no scripts or styles"
    for asset in assets:
        http.get(asset).raise_for_status()
PYTHON
}

echo "== From a wheel, built from the source distribution"
git clone -q "$repo" clone
install builder build
builder/bin/python -m build --outdir dist clone >build.log 2>&1 || { cat build.log >&2; exit 1; }
cp clone/examples/own_model.py .
rm -rf clone
install wheel "$(echo dist/*.whl)"
serve_and_replay wheel
stop_server

echo "== From a git URL"
install git "$source"
serve_and_replay git

echo "== The client alone, against that server"
install client "$source#subdirectory=clients/python"
client/bin/python - <<'PYTHON'
from importlib.util import find_spec

heavy = [name for name in ("nestrack", "nestrack_server", "numba", "numpy") if find_spec(name)]
assert not heavy, f"the client brought {heavy}"
PYTHON
client/bin/python own_model.py "$url" | tail -n 1
echo "All three installations work."
