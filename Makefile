# `make run` and `make test` do all their own set-up, in .venv. They need Python 3.11 or later.

PYTHON ?= $(shell for name in python3 python3.14 python3.13 python3.12 python3.11 python; do \
	$$name -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && echo $$name && break; done)
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --disable-pip-version-check

.PHONY: run test test-uvicorn lint docs pins

run: .venv/installed
	$(BIN)/nestrack serve --demo $(ARGS)

# Many tests wait on servers and browsers, so three processes pay even on two cores.
test: .venv/installed-dev
	$(BIN)/python -m pytest --numprocesses 3 --dist loadfile -ra $(ARGS)

# The pins hold the newest uvicorn that pyproject.toml allows. This tries the oldest, or UVICORN=X.Y.
UVICORN ?= $(shell sed -n 's/.*"uvicorn>=\([0-9.]*\).*/\1/p' pyproject.toml)
test-uvicorn: .venv/installed-dev
	$(PIP) --quiet --no-deps --upgrade --target .venv/uvicorn-$(UVICORN) uvicorn==$(UVICORN)
	PYTHONPATH=.venv/uvicorn-$(UVICORN) $(BIN)/python -m pytest tests/server/network/test_transport.py \
		tests/server/routes/test_sockets.py tests/server/live/test_limits.py tests/server/host/test_workers.py \
		-k "transport or sockets or headers or oversized_frame or never_read or any_worker or tls"

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

# The manual as a searchable site, in build/docs. A broken link or anchor fails it.
docs: .venv/installed-dev
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs/site . build/docs

# Rewrite the pinned requirements from pyproject.toml; ARGS=--upgrade moves them forward.
PIN = $(BIN)/uv pip compile --quiet --universal --python-version 3.11 --no-annotate \
	--custom-compile-command "make pins" pyproject.toml --extra cluster --extra mqtt --extra parquet
pins: $(BIN)/python
	$(PIP) --quiet uv
	$(PIN) $(ARGS) -o requirements.txt
	$(PIN) $(ARGS) --extra dev --extra docs --constraint requirements.txt -o requirements-dev.txt

$(BIN)/python:
	@test -n "$(PYTHON)" || { echo "Nestrack needs Python 3.11 or later; name one with PYTHON=..."; exit 1; }
	$(PYTHON) -m venv .venv || { rm -rf .venv; exit 1; }

.venv/installed: requirements.txt pyproject.toml | $(BIN)/python
	$(PIP) -r requirements.txt
	$(PIP) --quiet --no-deps --editable .
	$(BIN)/python -m compileall -q filters app clients/python
	touch $@

.venv/installed-dev: requirements-dev.txt .venv/installed
	$(PIP) -r requirements-dev.txt
	touch $@
