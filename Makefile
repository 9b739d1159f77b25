# Each target sets up what it needs, in a virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check

.PHONY: demo test test-slow lint docs cholmod peers

demo: $(VENV)/.installed
	@$(BIN)/mace demo

# The tests share the cores, so idle threads must sleep rather than spin.
test test-slow: export OPENBLAS_THREAD_TIMEOUT := 4
test test-slow: export OMP_WAIT_POLICY := passive
test: MARKS := not slow
test-slow: MARKS := slow
test test-slow: $(VENV)/.installed-dev
	@sh scripts/install-cholmod.sh $(BIN)/python --if-possible
	$(BIN)/python -m pytest -q -m '$(MARKS)' --numprocesses auto --maxprocesses 4 --dist worksteal

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# From scratch, as Sphinx repeats no warning about a page that has not changed.
docs: $(VENV)/.installed-docs
	rm -rf build/site build/doctrees
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs/site --doctree-dir build/doctrees . build/site
	@echo "Open build/site/index.html"

cholmod: $(VENV)/.installed
	@sh scripts/install-cholmod.sh $(BIN)/python

peers: cholmod
	$(INSTALL) -e '.[benchmark]'
	$(INSTALL) python-mumps || echo "MUMPS is left out: it needs libmumps-seq-dev"

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) -e .
	@touch $@

$(VENV)/.installed-dev: $(VENV)/.installed
	$(INSTALL) -e '.[dev]'
	@touch $@

$(VENV)/.installed-docs: $(VENV)/.installed
	$(INSTALL) -e '.[docs]'
	@touch $@
