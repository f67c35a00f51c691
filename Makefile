# Each target sets up what it needs in .venv. Pass flags on with ARGS="...".
PYTHON ?= python3
BIN := .venv/bin
# The extras that the tests get. Those of iqa_jax.torch skip unless you pass EXTRAS=dev,torch.
EXTRAS ?= dev
DEV := .venv/.installed-$(EXTRAS)
# The newest Python that all our dependencies have builds for.
NEWEST ?= 3.14
PYTEST := -m pytest --numprocesses 2 --dist worksteal
# The demo's workdir, which ARGS may name.
DEMO := $(lastword runs/demo $(patsubst --workdir=%,%,$(filter --workdir=%,$(subst --workdir ,--workdir=,$(ARGS)))))

.PHONY: demo test test-quick test-newest test-accelerator lint docs bench ship

demo: .venv/.installed
	$(BIN)/python train.py --config configs/gcn_mapper.py --workdir runs/demo $(ARGS)
	@echo; echo "Scores of the new model, for three pictures that it has not seen:"
	@photos=$$($(BIN)/python -c 'import skimage; print(skimage.__path__[0])')/data; \
		cd "$$photos" && "$(CURDIR)/$(BIN)/iqa-jax" score --checkpoint "$(abspath $(DEMO))" \
		retina.jpg page.png clock_motion.png
	@echo; echo "The report is $(DEMO)/report.html"

test: $(DEV)
	$(BIN)/python $(PYTEST) $(ARGS)

test-quick: $(DEV)
	HF_HUB_OFFLINE=1 $(BIN)/python $(PYTEST) -m 'not slow and not network' $(ARGS)

# What a new user's `pip install .` brings: no constraints, and every package brought up to date.
test-newest: .venv-$(NEWEST)/bin/python
	$< -m pip install --quiet --upgrade --upgrade-strategy eager --editable '.[$(EXTRAS)]'
	$< $(PYTEST) $(ARGS)

# On the devices that JAX finds. For a GPU, with PyTorch to compare, pass EXTRAS=cuda13,torch.
test-accelerator: $(DEV)
	$(BIN)/python -m tests.accelerator $(ARGS)

docs: $(DEV)
	$(BIN)/python -m mkdocs build $(ARGS)
	@echo "To read and search it: $(BIN)/python -m mkdocs serve"

lint: $(DEV)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/mypy

bench: .venv-bench/.installed
	.venv-bench/bin/python -m benchmarks $(ARGS)

# Trains default-3, fast-3 and their guard: see docs/methods/ridge.md. Orbax's marker is emptied,
# because it names the folder that it was written in.
ship: .venv/.installed data/live_challenge data/sjtu_iqsd data/biq2021 data/photos data/screenshots data/flive_blur
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[int8,ship]'
	$(BIN)/iqa-jax train --config ridge:default-3 --config.protocol.test=0 --workdir runs/default-3
	$(BIN)/iqa-jax train --config ridge:fast-3 --config.protocol.test=0 --workdir runs/fast-3
	$(BIN)/iqa-jax train --config guard --workdir runs/guard
	set -e; for model in default fast; do \
		$(BIN)/python -m iqa_jax.training.guarding runs/$$model-3 runs/guard iqa_jax/scoring/shipped/$$model-3; \
		: > iqa_jax/scoring/shipped/$$model-3/commit_success.txt; \
	done

data/live_challenge data/sjtu_iqsd:
	@echo "Put this database in $@. 'iqa-jax datasets $(@F)' says where to get it."; exit 1

# From a repository, at a commit, the files that match some patterns and are under 4 MiB.
GITHUB ?= https://github.com
define checkout
	rm -rf $@.partial
	git clone --quiet --no-checkout --filter=blob:none $(GITHUB)/$(1) $@.partial
	cd $@.partial && git sparse-checkout set --no-cone $(3) && git checkout --quiet $(2) && rm -rf .git
	find $@.partial -type f -size +4194303c -delete
	mv $@.partial $@
endef

data/biq2021:
	$(call checkout,nisarahmedrana/BIQ2021,62c7b40c,'/Images/' '/*.csv')

data/photos:
	$(call checkout,imazen/codec-corpus,55decfe8,'/CID22/CID22-512/' '/clic2025/')

data/screenshots:
	$(call checkout,AppImage/appimage.github.io,15c63604,'/database/*/screenshot.png')

data/flive_labels:
	$(call checkout,niu-haoran/FLIVE_Database,00415bbb,'/labels_image.csv')

data/flive_blur: data/flive_labels
	$(call checkout,WANGPeisheng1997/DefocusBlurRemoving,07edd7b0,'/data/*/images/')
	cp $</labels_image.csv $@

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "iqa_jax needs Python 3.11 or newer: pass PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable .
	@touch $@

$(DEV): pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[$(EXTRAS)]'
	@touch $@ .venv/.installed

.venv-$(NEWEST)/bin/python:
	@if python$(NEWEST) -c '' 2>/dev/null; then \
		python$(NEWEST) -m venv .venv-$(NEWEST); \
	elif command -v micromamba >/dev/null; then \
		micromamba create --quiet --yes --prefix "$(CURDIR)/.venv-$(NEWEST)" --channel conda-forge python=$(NEWEST) pip; \
	else \
		echo "Install python$(NEWEST), or micromamba to fetch it. NEWEST=3.13 picks another version."; exit 1; \
	fi

.venv-bench/.installed: pyproject.toml constraints.txt benchmarks/requirements.txt
	$(PYTHON) -m venv .venv-bench
	.venv-bench/bin/python -m pip install --quiet --constraint constraints.txt --editable '.[dask]' \
		--requirement benchmarks/requirements.txt $(BENCH_PIP)
	@touch $@
