# Each target sets up its own environment. Only Python 3.11+ and a C++17 compiler are assumed.
PYTHON ?= python3
SOURCES := pyproject.toml CMakeLists.txt $(wildcard cuda_kernels/*.cu* cuda_kernels/cpu/*)

.PHONY: demo test lint bench evidence notebooks clean
.PRECIOUS: .venv-%/ready

.venv-%/ready: $(SOURCES)
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/pip install --quiet --editable ".$(if $(filter demo,$*),,[$*])"
	touch $@

demo: .venv-demo/ready
	.venv-demo/bin/gpu-sparse demo

test: .venv-test/ready
	.venv-test/bin/pytest -n auto --maxprocesses 4 --dist loadgroup $(ARGS)

lint: .venv-test/ready
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy

bench: .venv-bench/ready
	for name in speed others growth files; do .venv-bench/bin/python benchmarks/$$name.py || exit; done

evidence: .venv-bench/ready
	for name in exactness honesty evidence; do .venv-bench/bin/python benchmarks/$$name.py || exit; done

notebooks: .venv-notebooks/ready
	.venv-notebooks/bin/python tools/run_notebooks.py notebooks/*.ipynb

clean:
	rm -rf .venv-* build dist
