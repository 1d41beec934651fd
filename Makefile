# Each target sets up what it needs in .venv.
BIN := .venv/bin
export OMP_NUM_THREADS := 1
ON_ALL_CORES := $(BIN)/python -m pytest -q -n auto --maxprocesses 8 --dist worksteal
on_ranks = $(BIN)/mpiexec -n $(1) $(BIN)/python -m mpi4py -m pytest -q -x -p no:cacheprovider

.PHONY: demo test test-rest lint docs bench check-install check-lowest check-image

demo: .venv/ready
	$(BIN)/python demos/demo_channel.py

test: .venv/ready-for-tests
	$(ON_ALL_CORES) -m "not slow"
	$(call on_ranks,3) -m "not slow" --part sample

test-rest: .venv/ready-for-tests
	$(ON_ALL_CORES) -m slow
	$(call on_ranks,2)
	$(call on_ranks,3) -m "not slow" --part rest

lint: .venv/ready-for-tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

check-install: .venv/ready-for-tests
	scripts/check-install

check-lowest: .venv/ready-for-tests
	scripts/check-lowest

check-image:
	scripts/check-image

docs: .venv/ready-for-docs
	$(BIN)/sphinx-build -W docs build/docs

bench: .venv/ready .venv-ngsolve/ready
	$(BIN)/python benchmarks/compare.py .venv-ngsolve/bin/python $(REPEATS)
	$(BIN)/python benchmarks/primal.py .venv-ngsolve/bin/python $(REPEATS)
	$(BIN)/python benchmarks/details.py
	$(BIN)/python benchmarks/policies.py

.venv/ready: pyproject.toml constraints.txt
	@command -v "$${CC:-cc}" >/dev/null || { echo "DOLFINx needs a C compiler. Install gcc or clang."; exit 1; }
	@test -x $(BIN)/pip || { python=$$(scripts/find-python) && "$$python" -m venv .venv; }
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[wheels]'
	@touch $@

.venv/ready-for-tests: .venv/ready
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[wheels,test,dev]'
	@touch $@

.venv/ready-for-docs: .venv/ready docs/requirements.txt
	$(BIN)/pip install --quiet --constraint constraints.txt --requirement docs/requirements.txt \
		--editable '.[wheels,pyvista]'
	@touch $@

.venv-ngsolve/ready: benchmarks/requirements.txt | .venv/ready
	$(BIN)/python -m venv .venv-ngsolve
	.venv-ngsolve/bin/pip install --quiet --requirement $<
	@touch $@
