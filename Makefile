PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/pip install --constraint constraints.txt

# On Linux, torch's usual build brings about 3 GB of CUDA. Without an NVIDIA GPU we take the CPU build instead.
# CPU=1 asks for the CPU build and CPU=0 for the usual one, whatever the machine has.
LINUX := $(filter Linux,$(shell uname -s))
NVIDIA_GPUS = $(shell nvidia-smi --list-gpus 2>/dev/null | grep '^GPU')
NO_USE_FOR_CUDA = $(and $(LINUX),$(if $(NVIDIA_GPUS),,1))
CPU_BUILD := $(filter-out 0,$(or $(CPU),$(NO_USE_FOR_CUDA)))
# One retry, so that a network which blocks this index costs seconds and not minutes.
CPU_INDEX := --index-url https://download.pytorch.org/whl/cpu --retries 1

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
	$(PYTHON) -m venv $(VENV)
ifdef CPU_BUILD
	$(if $(CPU),,@echo "No NVIDIA GPU was found.")
	@echo "Installing torch's CPU build. CPU=0 takes the usual one."
	@$(PIP) $(CPU_INDEX) torch || { \
		echo "The CPU build could not be had from PyTorch's index, so torch comes from your usual index."; \
		echo "That build works without a GPU too. On Linux it may bring about 3 GB of CUDA."; \
		$(PIP) torch; \
	}
else
	$(if $(LINUX),@echo "Installing torch with CUDA: a download of about 3 GB. CPU=1 takes the small build.")
	$(PIP) torch
endif
	$(PIP) --editable ".[dev]"
	touch $@
