PYTHON ?= python3
VENV ?= .venv
PIP = $(VENV)/bin/python -m pip install --quiet --disable-pip-version-check -c constraints.txt
# The tests that need no JVM run beside those that do. BLAS's own threads would only contend with them.
PYTEST = OPENBLAS_NUM_THREADS=1 $(VENV)/bin/python -m pytest -n 2 --dist loadgroup
# spark-submit finds Spark and Python through the PATH.
export PATH := $(abspath $(VENV))/bin:$(PATH)

.PHONY: demo test test-slow test-all test-fast lint benchmark python java

demo: $(VENV)/.installed
	$(VENV)/bin/aurora-spark demo --output demo-output

test: java $(VENV)/.installed-dev
	$(PYTEST) -m "not slow"

test-slow: java $(VENV)/.installed-dev
	$(PYTEST) -m slow

test-all: java $(VENV)/.installed-dev
	$(PYTEST)

test-fast: $(VENV)/.installed-dev
	$(PYTEST) -m "not jvm"

lint: $(VENV)/.installed-dev
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

benchmark: java $(VENV)/.installed-dev
	$(VENV)/bin/python -m benchmarks.speed

python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: run make PYTHON=python3.11")'

# Only Spark needs it.
java:
	@$(PYTHON) -I aurora_spark/spark/java.py

$(VENV)/bin/python: | python
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml constraints.txt | $(VENV)/bin/python
	$(PIP) -e .
	touch $@

$(VENV)/.installed-dev: pyproject.toml constraints.txt | $(VENV)/bin/python
	$(PIP) -e '.[dev]'
	touch $@ $(VENV)/.installed
