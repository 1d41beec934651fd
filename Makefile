# Each target sets up what it needs in .venv.
BIN := .venv/bin
export OMP_NUM_THREADS := 1

.PHONY: demo test lint bench check-install

demo: .venv/ready
	$(BIN)/python demos/demo_channel.py

test: .venv/ready-for-tests
	$(BIN)/python -m pytest

lint: .venv/ready-for-tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

check-install: .venv/ready-for-tests
	scripts/check-install

bench: .venv/ready .venv-ngsolve/ready
	$(BIN)/python benchmarks/compare.py .venv-ngsolve/bin/python $(REPEATS)
	$(BIN)/python benchmarks/details.py

.venv/ready: pyproject.toml constraints.txt
	@command -v "$${CC:-cc}" >/dev/null || { echo "DOLFINx needs a C compiler. Install gcc or clang."; exit 1; }
	@test -x $(BIN)/pip || { python=$$(scripts/find-python) && "$$python" -m venv .venv; }
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[wheels]'
	@touch $@

.venv/ready-for-tests: .venv/ready
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[wheels,test,dev]'
	@touch $@

.venv-ngsolve/ready: benchmarks/requirements.txt | .venv/ready
	$(BIN)/python -m venv .venv-ngsolve
	.venv-ngsolve/bin/pip install --quiet --requirement $<
	@touch $@
