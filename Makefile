# Each target sets up its own environment. Only Python 3.11+ and a C++17 compiler are assumed.
PYTHON ?= python3
SOURCES := pyproject.toml CMakeLists.txt $(wildcard cuda_kernels/*.cu* cuda_kernels/cpu/*)

# Packages are installed without compiling them all, so Python must keep what it compiles later.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-oldest lint bench evidence notebooks clean
.PRECIOUS: .venv-%/ready

.venv-%/ready: $(SOURCES)
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/pip install --quiet --no-compile --editable ".$(if $(filter demo,$*),,[$*])"
	touch $@

demo: .venv-demo/ready
	.venv-demo/bin/gpu-sparse demo

test: .venv-test/ready
	.venv-test/bin/pytest -n auto --maxprocesses 4 --dist loadgroup $(ARGS)

.venv-oldest/ready: $(SOURCES) tools/lower_bounds.py
	$(PYTHON) -m venv .venv-oldest
	$(PYTHON) tools/lower_bounds.py > .venv-oldest/bounds.txt
	$(PYTHON) tools/lower_bounds.py build | xargs .venv-oldest/bin/pip install --quiet
	.venv-oldest/bin/pip install --quiet --no-compile --no-build-isolation \
		--constraint .venv-oldest/bounds.txt --editable ".[test]"
	touch $@

# Left out: tests of the compilers and of packaging, which use none of the bounded packages.
test-oldest: .venv-oldest/ready
	.venv-oldest/bin/pytest -n auto --maxprocesses 4 --dist loadgroup -m "not toolchain" $(ARGS)

lint: .venv-test/ready
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy

bench: .venv-bench/ready
	for name in speed growth solvers dense training files; do .venv-bench/bin/python benchmarks/$$name.py || exit; done

evidence: .venv-bench/ready
	for name in exactness honesty evidence; do .venv-bench/bin/python benchmarks/$$name.py || exit; done

notebooks: .venv-notebooks/ready
	.venv-notebooks/bin/python tools/run_notebooks.py notebooks/*.ipynb

clean:
	rm -rf .venv-* build dist
