PYTHON ?= python3
VENV ?= .venv
PIP = $(VENV)/bin/python -m pip install --quiet --disable-pip-version-check -c constraints.txt
# Two workers share the tests. BLAS's own threads would only contend with them.
PYTEST = OPENBLAS_NUM_THREADS=1 $(VENV)/bin/python -m pytest -n 2 --dist loadgroup
PYTEST_ON = OPENBLAS_NUM_THREADS=1 AURORA_MATRIX_TABLES=$(abspath $(MATRIX))/tables $(MATRIX)/$(1)/bin/python -m pytest
# spark-submit finds Spark and Python through the PATH.
export PATH := $(abspath $(VENV))/bin:$(PATH)

# `make test-matrix SPARKS=3.5` takes one. Each has its pins in matrix/, and an environment of its own.
SPARKS ?= 3.5 4.0 4.1 4.2
MATRIX ?= .matrix
MATRIX_TESTS = $(SPARKS:%=test-spark-%)

.PHONY: $(MATRIX_TESTS) no-matrix-tables test-matrix test-oldest
.PHONY: demo test test-slow test-slow-ci test-all test-fast lint reference benchmark python java

demo: $(VENV)/.installed
	$(VENV)/bin/aurora-spark demo --output demo-output

test: java $(VENV)/.installed-dev
	$(PYTEST) -m "not slow"

test-slow: java $(VENV)/.installed-dev
	$(PYTEST) -m slow

test-slow-ci: java $(VENV)/.installed-dev
	$(PYTEST) -m ci

test-all: java $(VENV)/.installed-dev
	$(PYTEST)

test-fast: $(VENV)/.installed-dev
	$(PYTEST) -m "not jvm"

# Each Spark leaves tables behind. Then each opens those of all.
test-matrix: $(MATRIX_TESTS)
	for spark in $(SPARKS); do $(call PYTEST_ON,$$spark) -m last || exit; done

$(MATRIX_TESTS): test-spark-%: java no-matrix-tables $(MATRIX)/%/.installed
	$(call PYTEST_ON,$*) -n 2 --dist loadgroup -m core

test-oldest: $(MATRIX)/3.5/.installed
	$(call PYTEST_ON,3.5) -n 2 -m "not jvm and not newest"

no-matrix-tables:
	rm -rf $(MATRIX)/tables

lint: $(VENV)/.installed-dev
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

reference: $(VENV)/.installed
	$(VENV)/bin/python -m tools.reference

benchmark: java $(VENV)/.installed-dev
	$(VENV)/bin/python -m benchmarks.speed

python:
	@$(PYTHON) -c 'import sys; sys.exit(None if (3, 11) <= sys.version_info < (3, 15) else "Python 3.11 to 3.14 is needed: run make PYTHON=python3.11")'

# Only Spark needs it.
java:
	@$(PYTHON) -I aurora_spark/engines/spark/java.py

$(VENV)/bin/python: | python
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml constraints.txt | $(VENV)/bin/python
	$(PIP) -e .
	touch $@

$(VENV)/.installed-dev: pyproject.toml constraints.txt | $(VENV)/bin/python
	$(PIP) -e '.[dev]'
	touch $@ $(VENV)/.installed

# pyspark goes in first, as a user's own would, and installing this package must leave it there.
$(MATRIX)/%/.installed: matrix/spark-%.txt pyproject.toml constraints.txt | python
	$(PYTHON) -m venv --clear $(@D)
	awk -F== '/==/ && !seen[$$1]++' $< constraints.txt | grep -v -e ^pyspark= -e ^py4j= > $(@D)/constraints.txt
	$(@D)/bin/pip install --quiet --disable-pip-version-check $$(grep ^pyspark= $<)
	$(@D)/bin/pip install --quiet --disable-pip-version-check -c $(@D)/constraints.txt -e '.[test]'
	$(@D)/bin/pip freeze | grep -xF $$(grep ^pyspark= $<)
	touch $@
