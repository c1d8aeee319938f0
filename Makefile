# Needs only Python 3.11 or later. Everything else goes into .venv.
PYTHON ?= python3
VENV ?= .venv
# Or each of the many daemons that the tests start would compile everything again
unexport PYTHONDONTWRITEBYTECODE
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt
LLAMA_CPP := llama.cpp=9222=cpu*
NODE_PACKAGES := openai@6.49.0 typescript@5.9.3 @modelcontextprotocol/server-everything@2026.8.31

.PHONY: demo demo-model test test-all lint bench chaos soak simulate fuzz clean

demo: $(VENV)/.run
	@$(BIN)/alkcall demo

demo-model: $(VENV)/.run $(VENV)/.llama $(if $(ARGS),,$(VENV)/.model)
	@$(BIN)/python examples/model_demo.py $(ARGS)

test: $(VENV)/.dev $(VENV)/.llama $(VENV)/.model $(VENV)/.node
	$(BIN)/pytest -q -n 3 --dist worksteal -m 'not slow'

test-all: $(VENV)/.dev $(VENV)/.llama $(VENV)/.model $(VENV)/.node
	$(BIN)/pytest -q -n 3 --dist worksteal

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Each of these takes ARGS, as in: make bench ARGS="--only W3"
bench: $(VENV)/.bench
	$(BIN)/python -m bench $(ARGS)

chaos: $(VENV)/.dev
	$(BIN)/python -m tests.chaos $(ARGS)

soak: $(VENV)/.dev $(if $(findstring --models,$(ARGS)),$(VENV)/.llama $(VENV)/.model)
	$(BIN)/python -m tests.soak $(ARGS)

simulate: $(VENV)/.dev
	$(BIN)/python -m tests.simulation $(ARGS)

fuzz: $(VENV)/.fuzz
	$(BIN)/python -m tests.fuzz $(ARGS)

clean:
	rm -rf $(VENV) dist .mypy_cache .ruff_cache .pytest_cache .import_linter_cache

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "alkcall needs Python 3.11 or later; try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

# llama.cpp (1 GB, unless you have it) and a small model (400 MB). Neither is a dependency of alkcall.
# What needs one is skipped if it cannot be had, and make tries again the next time.
$(VENV)/.llama: Makefile | $(BIN)/python
	-command -v llama-server || (micromamba create --quiet --yes --prefix $(abspath $(VENV))/llama.cpp \
		--override-channels -c conda-forge '$(LLAMA_CPP)' && touch $@)

$(VENV)/.model: examples/fetch_model.py | $(BIN)/python
	-$(INSTALL) gguf huggingface_hub safetensors && \
		$(BIN)/python examples/fetch_model.py $(VENV)/smollm2.gguf && touch $@

# Other people's JavaScript, which some tests run
$(VENV)/.node: Makefile | $(BIN)/python
	-npm install --silent --no-audit --no-fund --no-package-lock --prefix $(VENV) $(NODE_PACKAGES)
	@touch $@

$(VENV)/.run: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e .
	@touch $@

$(VENV)/.dev $(VENV)/.bench $(VENV)/.fuzz: $(VENV)/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --no-compile -e '.[$*]'
	@touch $@
