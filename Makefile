# Each target installs what it needs into .venv.
PYTHON ?= python3
CORES ?= all
BIN := .venv/bin

.PHONY: install study study-full test test-long test-install test-environments test-slurm test-survival test-browsers test-polygons test-bodies test-equations test-extremes test-families lint benchmark docs api pictures

install: .venv/installed

study: .venv/installed
	$(BIN)/snakemake --cores $(CORES)

study-full: .venv/installed
	$(BIN)/snakemake --cores $(CORES) --config studies=config/full.yaml

test: .venv/installed-test
	$(BIN)/pytest -n auto --dist worksteal

test-long: .venv/installed-test
	$(BIN)/pytest -n 2 --dist worksteal -m "long and not survival"

test-install: .venv/installed-test
	$(BIN)/pytest -m install

test-environments: .venv/installed-test
	$(BIN)/pytest -n 2 -m environments

test-slurm: .venv/installed-test .venv/installed-slurm
	$(BIN)/pytest -n 2 -m slurm

test-survival: .venv/installed-test
	$(BIN)/pytest -n 2 --dist worksteal -m survival

test-browsers: .venv/installed-test .venv/installed-firefox
	$(BIN)/pytest -n 2 --dist loadfile -m browser

test-polygons: .venv/installed-test
	printf '0 100\n100 200\n' | OMP_NUM_THREADS=1 xargs -P 2 -L 1 $(BIN)/python tests/polygons.py

test-bodies: .venv/installed-test
	printf '0 25\n25 50\n' | OMP_NUM_THREADS=1 xargs -P 2 -L 1 $(BIN)/python tests/elastic_bodies.py

test-equations: .venv/installed-test
	printf 'formulas.py 0 100\nplates.py 0 120\n' | (cd tests && OMP_NUM_THREADS=1 xargs -P 2 -L 1 ../$(BIN)/python)

test-extremes: .venv/installed-test
	printf '0 120\n120 240\n' | OMP_NUM_THREADS=1 xargs -P 2 -L 1 $(BIN)/python tests/extremes.py

test-families: .venv/installed-test
	OMP_NUM_THREADS=1 $(BIN)/python tests/families.py 0 300

lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/snakefmt --check Snakefile workflow
	$(BIN)/snakemake --lint

docs: .venv/installed-docs
	$(BIN)/sphinx-build --quiet --fresh-env --nitpicky --fail-on-warning --doctree-dir build/doctrees docs build/docs

api: .venv/installed-test
	$(BIN)/python docs/tools/api_reference.py

pictures: .venv/installed-test
	$(BIN)/python docs/tools/pictures.py $(PAGES)

benchmark: .venv/installed-benchmark
	$(BIN)/python benchmarks/benchmark.py $(PARTS)

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	$(BIN)/python -m compileall -q thbcore
	touch $@

.venv/installed-%: .venv/installed
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@
