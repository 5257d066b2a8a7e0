PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/pip install --constraint constraints.txt
# CPU=1 takes torch's CPU build, from PyTorch's own index.
TORCH_FROM := $(if $(filter-out 0,$(CPU)),--index-url https://download.pytorch.org/whl/cpu)

.PHONY: run test lint docs install

run: install
	$(BIN)/mmkernel run --out out/run $(ARGS)

# By default xdist leaves the files with the fewest tests to the end, and some of those are the slowest.
test: install
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder $(ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: install
	$(BIN)/mkdocs build --strict

install: $(VENV)/installed

# torch goes first and alone, so that no other package picks its build.
$(VENV)/installed: pyproject.toml constraints.txt
ifeq ($(shell uname -s)$(TORCH_FROM),Linux)
	@echo "On Linux, torch comes with CUDA: a download of about 3 GB."
	@echo "With no NVIDIA GPU, press Ctrl-C and run 'make $(or $(MAKECMDGOALS),run) CPU=1' for the small build."
endif
	$(PYTHON) -m venv $(VENV)
	$(PIP) $(TORCH_FROM) torch
	$(PIP) --editable ".[dev]"
	touch $@
