PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -n auto --maxprocesses 8

# Each test process would otherwise compile JAX's sources anew.
unexport PYTHONDONTWRITEBYTECODE
export PYTHONPYCACHEPREFIX := $(abspath $(VENV))/pycache

.PHONY: demo test test-slow test-upgrades lint docs contract gpu-check bench

demo: $(VENV)/.has-base
	$(BIN)/python examples/lennard_jones.py

test: $(VENV)/.has-dev
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.has-dev $(VENV)/.has-gym
	$(PYTEST) -m slow

# The behaviour that JAX will make its default. JAX_SCAN3 is left out, as it has no vmap or grad yet.
UPGRADES := CUSTOM_JVP3 CUSTOM_VJP3 REMAT3 REMAT_BARRIER_NO_COTANGENTS SOFTMAX_CUSTOM_JVP

test-upgrades: $(VENV)/.has-dev
	$(UPGRADES:%=JAX_%=1) $(PYTEST) -m "not slow"

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.has-docs
	$(BIN)/mkdocs build --strict

# Quick tests that need no peer, and so install with any versions that PINS names.
contract: $(VENV)/.has-base
	$(BIN)/pip install -q pytest pytest-xdist $(PINS)
	$(PYTEST) -m "not slow" $(ONLY) tests/contract $(addprefix tests/run/test_,minimize.py multistart.py stored.py)

# NVIDIA's compiler gets an environment of its own, where JAX finds it.
gpu-check:
	$(MAKE) VENV=.venv-gpu .venv-gpu/.has-gpu-check
	.venv-gpu/bin/python -m benchmarks.gpu_check

# On a machine with an NVIDIA GPU, this brings JAX for CUDA.
bench: $(VENV)/.has-bench $(if $(shell nvidia-smi -L 2>/dev/null | grep ^GPU),$(VENV)/.has-cuda)
	$(BIN)/python -m benchmarks.speed

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q --no-compile -e ".$(if $(filter base,$*),,[$*])"
	@touch $@
