PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt
IMAGE_PYTHON := $(shell sed -n 's/^ARG BASE=python:\([0-9.]*\).*/\1/p' Dockerfile)
IMAGE_VENV := .venv-$(IMAGE_PYTHON)
MAIN_SUITES := --numprocesses 3 --ignore tests/deploy --ignore tests/real
PROXY_TOOLS := curl:curl redis-server:redis-server
export PATH := $(CURDIR)/$(BIN):$(PATH)
# The tests start hundreds of proxies, and each would compile the whole package again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-aiohttp test-python test-real lint test-deploy bench bench-real bench-smoke soak dist chart-files clean

demo: $(VENV)/.run
	@$(BIN)/coalescer demo $(ARGS)

test: $(VENV)/.test tests/servers/node_modules/.installed
	.ci/apt-install curl:curl
	$(BIN)/pytest $(MAIN_SUITES) -m 'not slow' $(ARGS)

# The tests that need Redis or Azurite.
test-slow: $(VENV)/.test tests/servers/node_modules/.installed
	.ci/apt-install $(PROXY_TOOLS)
	$(BIN)/pytest $(MAIN_SUITES) -m slow $(ARGS)

# The proxy suite again, on each end of the aiohttp range that pyproject.toml allows.
test-aiohttp: $(VENV)/.test
	.ci/apt-install $(PROXY_TOOLS)
	.ci/with-aiohttp 'aiohttp==3.13.0' $(BIN)/pytest --numprocesses 3 tests/proxy $(ARGS)
	.ci/with-aiohttp 'aiohttp<4' $(BIN)/pytest --numprocesses 3 tests/proxy $(ARGS)

# The unit tests and the proxy suite again, on the image's Python, in a venv of its own.
test-python:
	python=$$(.ci/find-python $(IMAGE_PYTHON)) && \
		$(MAKE) PYTHON="$$python" VENV=$(IMAGE_VENV) $(IMAGE_VENV)/.test
	.ci/apt-install $(PROXY_TOOLS)
	PATH="$(CURDIR)/$(IMAGE_VENV)/bin:$$PATH" $(IMAGE_VENV)/bin/pytest \
		--numprocesses 3 tests/unit tests/proxy $(ARGS)

# Model servers, a chain and two stores: over 3 GB to install.
test-real: $(VENV)/.test tests/servers/node_modules/.installed
	.ci/apt-install curl:curl
	for setup in tests/real/*/setup.sh; do $$setup || exit; done
	$(BIN)/pytest tests/real $(ARGS)

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# These three install system packages if they are missing, which takes root or sudo.
test-deploy: $(VENV)/.test
	tests/deploy/setup.sh
	$(BIN)/pytest tests/deploy $(ARGS)

bench: $(VENV)/.test
	.ci/apt-install wrk:wrk nginx:nginx-light redis-server:redis-server
	$(BIN)/python -m benchmarks $(ARGS)

soak: $(VENV)/.test
	.ci/apt-install wrk:wrk
	$(BIN)/python -m benchmarks.soak $(ARGS)

# The gain on the servers of test-real.
bench-real: $(VENV)/.test
	$(BIN)/python -m benchmarks.models $(ARGS)
	$(BIN)/python -m benchmarks.arrays $(ARGS)

bench-smoke:
	$(MAKE) bench ARGS=--smoke
	$(MAKE) bench-real ARGS=--smoke
	$(MAKE) soak ARGS=--smoke

# The wheel and the packaged chart. Files left in build/ would end up in the wheel.
dist: | $(BIN)/python
	rm -rf build dist
	$(BIN)/python -m pip wheel --quiet --no-deps --wheel-dir dist .
	tests/deploy/setup.sh helm
	PATH="$$PATH:.tools/bin" helm package --destination dist deploy/helm/coalescer

# Helm reads no file outside a chart's folder, so the chart holds copies of these two.
chart-files:
	cp deploy/prometheus/alerts.yaml deploy/helm/coalescer/files/alerts.yaml
	cp deploy/grafana/coalescer.json deploy/helm/coalescer/files/dashboard.json

clean:
	rm -rf $(VENV) $(IMAGE_VENV) .tools build dist *.egg-info tests/servers/node_modules

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed; try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	@touch $@

$(VENV)/.test: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable '.[test]'
	@touch $@ $(VENV)/.run

tests/servers/node_modules/.installed: tests/servers/package.json | $(VENV)/.test
	cd tests/servers && npm install --ignore-scripts --no-audit --no-fund --loglevel=error
	@touch $@
