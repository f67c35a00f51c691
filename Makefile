# Each target sets up what it needs in .venv. Pass flags on with ARGS="...".
PYTHON ?= python3
BIN := .venv/bin
# The demo's workdir, which ARGS may name.
DEMO := $(lastword runs/demo $(patsubst --workdir=%,%,$(filter --workdir=%,$(subst --workdir ,--workdir=,$(ARGS)))))

.PHONY: demo test lint bench ship

demo: .venv/.installed
	$(BIN)/python train.py --config configs/gcn_mapper.py --workdir runs/demo $(ARGS)
	@echo; echo "Scores of the new model, for three pictures that it has not seen:"
	@photos=$$($(BIN)/python -c 'import skimage; print(skimage.__path__[0])')/data; \
		cd "$$photos" && "$(CURDIR)/$(BIN)/iqa-jax" score --checkpoint "$(abspath $(DEMO))" \
		retina.jpg page.png clock_motion.png
	@echo; echo "The report is $(DEMO)/report.html"

test: .venv/.installed-dev
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal $(ARGS)

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/mypy

bench: .venv-bench/.installed
	.venv-bench/bin/python -m benchmarks $(ARGS)

# Needs the two databases in data/: see docs/methods/blend.md. Orbax's marker is emptied, because
# it names the folder that it was written in.
ship: .venv/.installed
	set -e; for model in default fast; do \
		$(BIN)/iqa-jax train --config blend:$$model --config.protocol.test=0 --workdir runs/$$model; \
		rm -rf iqa_jax/scoring/shipped/$$model; \
		cp -r runs/$$model/split_0/checkpoints/* iqa_jax/scoring/shipped/$$model; \
		: > iqa_jax/scoring/shipped/$$model/commit_success.txt; \
	done

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "iqa_jax needs Python 3.11 or newer: pass PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable .
	@touch $@

.venv/.installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	@touch $@ .venv/.installed

.venv-bench/.installed: pyproject.toml constraints.txt benchmarks/requirements.txt
	$(PYTHON) -m venv .venv-bench
	.venv-bench/bin/python -m pip install --quiet --constraint constraints.txt --editable . \
		--requirement benchmarks/requirements.txt $(BENCH_PIP)
	@touch $@
