PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin

.PHONY: demo test lint picture images test-compilers test-browser test-containers benchmark soak clean

demo: .venv/.runtime
	"$(BIN)/bittide" run paper

test: .venv/.dev
	"$(BIN)/python" -m pytest --numprocesses auto

lint: .venv/.dev
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"

picture: .venv/.runtime
	"$(BIN)/python" docs/picture.py

images: .venv/.dev
	PATH="$(BIN):$$PATH" deploy/images.sh

test-compilers: .venv/.dev
	"$(BIN)/python" -m pytest -m compilers

test-browser: .venv/.browser
	"$(BIN)/python" -m pytest -m browser

test-containers: images
	PATH="$(BIN):$$PATH" "$(BIN)/python" -m pytest -m containers

benchmark: .venv/.benchmark
	"$(BIN)/python" -m benchmarks

soak: .venv/.runtime
	"$(BIN)/python" -m benchmarks.soak
	"$(BIN)/python" -m benchmarks.soak_live

clean:
	rm -rf .venv .mypy_cache .pytest_cache .ruff_cache .hypothesis dist

.venv/bin/pip:
	$(PYTHON) -c 'import sys; sys.exit(None if sys.version_info >= (3, 11) else "Python 3.11 or later is needed. Try: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/.runtime: pyproject.toml | .venv/bin/pip
	"$(BIN)/python" -m pip install --quiet --disable-pip-version-check --editable .
	touch $@

.venv/.dev .venv/.browser .venv/.benchmark: .venv/.%: pyproject.toml | .venv/bin/pip
	"$(BIN)/python" -m pip install --quiet --disable-pip-version-check --editable '.[$*]'
	touch $@ .venv/.runtime
