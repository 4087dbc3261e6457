# Each target sets up what it needs in folders named .venv*. Only test-windows, if run by root, installs anything else.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = $(BIN)/pytest --quiet --numprocesses auto --maxprocesses 4 --dist worksteal
# The tests start many interpreters, and each would compile all that it imports again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-catalog test-floors test-mesa test-wheel test-windows test-arm docs figures bench

demo: $(VENV)/has-peerflow
	mkdir -p demo
	$(BIN)/peerflow compare suar-shares --network karate --end 100 --runs 1000 --seed 1 \
		--out demo/karate.html --out demo/karate.png
	$(BIN)/peerflow compare suar-age --network small-world --mean-degree 8 --population 2000 --end 50 --seed 1 \
		--out demo/ages.html --out demo/ages.png

# mypy uses one core, so it runs beside the tests.
test: $(VENV)/has-quick-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy & types=$$!; $(PYTEST) -m "not catalog and not slow"; tests=$$?; wait $$types && exit $$tests

test-slow: $(VENV)/has-test $(VENV)/has-docs
	$(PYTEST) -m slow

# The bridge tests again, on the rest of the catalog's models.
test-catalog: $(VENV)/has-test
	$(PYTEST) -m catalog

# The lowest version of each library that pyproject.toml allows, in an environment of its own.
test-floors: | $(BIN)/pip
	set -e; place=$$(mktemp -d); trap 'rm -rf "$$place"' EXIT; \
	$(BIN)/python tests/floors.py > "$$place/floors.txt"; \
	$(PYTHON) -m venv "$$place/venv"; \
	"$$place/venv/bin/pip" install --quiet --no-compile --only-binary :all: --constraint "$$place/floors.txt" \
		--editable '.[cluster,sbml,sensitivity]' hypothesis pytest; \
	PEERFLOW_CACHE="$$place/cache" "$$place/venv/bin/pytest" --quiet -p no:cacheprovider tests/test_libraries.py

# Mesa 3.5 needs Python 3.12. With pyenv, any 3.12 that it has will do.
test-mesa: export PYENV_VERSION = 3.12
test-mesa:
	@if python3.12 -c '' 2>/dev/null; then \
		set -ex; \
		python3.12 -m venv $(VENV)-mesa; \
		$(VENV)-mesa/bin/pip install --quiet --no-compile --editable '.[explore]' 'mesa==3.5.*' hypothesis playwright pytest; \
		$(VENV)-mesa/bin/pytest --quiet -p no:cacheprovider tests/abm/mesa tests/cli/test_explore.py; \
	else echo "Skipped the tests with Mesa 3.5: python3.12 is not present."; fi

# The wheel is built from the source archive, and installed without extras in an environment of its own.
test-wheel: $(VENV)/has-test
	set -e; place=$$(mktemp -d); trap 'rm -rf "$$place"' EXIT; \
	$(BIN)/python -m build --outdir "$$place" . >/dev/null; \
	$(PYTHON) -m venv "$$place/venv"; \
	"$$place/venv/bin/pip" install --quiet --no-compile "$$place"/*.whl; \
	cd "$$place"; PEERFLOW_CACHE=cache venv/bin/python -I "$(CURDIR)/tests/installed.py"

# Other platforms, under emulation on x86-64 Debian or Ubuntu. These need micromamba, and are not part of CI.
# Dask's own client never starts under wine 8, so the one quick test of a cluster is left out.
test-windows:
	PYTHON=$(PYTHON) sh tests/emulate.sh windows $(VENV)-windows --quiet -m "not catalog and not slow" \
		--deselect tests/test_libraries.py::test_a_cluster_gives_the_same_runs

# qemu is several times slower, so this leaves out most analyses, which add no machine code of their own.
ON_ARM = abm formats gillespie jit master_equation model networks numerics ode runtime \
	inference/likelihoods test_platforms.py test_releases.py
test-arm:
	PYTHON=$(PYTHON) sh tests/emulate.sh arm $(VENV)-arm --quiet -m "not catalog and not slow" $(ON_ARM:%=tests/%)

docs: $(VENV)/has-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

# The pictures in docs/figures, from the manual's own code. This takes about ten minutes.
figures: $(VENV)/has-test
	$(BIN)/python -m docs.tools.figures

bench: $(VENV)/has-bench
	$(BIN)/python -m benchmarks

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "peerflow needs Python 3.11 or newer. Name one: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-peerflow: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/has-docs: pyproject.toml docs/tools/requirements.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable . --requirement docs/tools/requirements.txt
	touch $@

$(VENV)/has-quick-test $(VENV)/has-test $(VENV)/has-bench: $(VENV)/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --only-binary heyoka --editable '.[$*]'
	touch $@
