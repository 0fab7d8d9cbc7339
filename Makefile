# Each target sets up its own environment. Only Python 3.11+ and a C++17 compiler are assumed.
PYTHON ?= python3
CUDA ?= 13
SOURCES := pyproject.toml CMakeLists.txt $(wildcard cuda_kernels/*/*.cu* cuda_kernels/cpu/*/*)

# Packages are installed without compiling them all, so Python must keep what it compiles later.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-report test-oldest test-extras test-arm wheel docs gpu-report lint bench evidence notebooks clean
.PRECIOUS: .venv-%/ready

.venv-%/ready: $(SOURCES)
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/pip install --quiet --no-compile --editable ".$(if $(filter demo,$*),,[$*])"
	touch $@

demo: .venv-demo/ready
	.venv-demo/bin/gpu-sparse demo

PYTEST := pytest -n auto --maxprocesses 4 --dist loadgroup

test: .venv-test/ready
	.venv-test/bin/$(PYTEST) -m "not (slow or toolchain)" $(ARGS)

# All the other tests, and the site.
test-slow: docs
	.venv-slow/bin/$(PYTEST) -m "slow or toolchain" $(ARGS)

.venv-oldest/ready: $(SOURCES) tools/lower_bounds.py
	$(PYTHON) -m venv .venv-oldest
	$(PYTHON) tools/lower_bounds.py > .venv-oldest/bounds.txt
	$(PYTHON) tools/lower_bounds.py build | xargs .venv-oldest/bin/pip install --quiet
	.venv-oldest/bin/pip install --quiet --no-compile --no-build-isolation \
		--constraint .venv-oldest/bounds.txt --editable ".[slow]"
	touch $@

# Left out: tests of the compilers and of packaging, which use none of the bounded packages.
test-oldest: .venv-oldest/ready
	.venv-oldest/bin/$(PYTEST) -m "not toolchain" $(ARGS)

# Each extra alone must bring all that CuPy needs to compile the kernels. No device is used.
test-extras: .venv-cuda12/ready .venv-cuda13/ready
	for name in cuda12 cuda13; do env -u CUDA_PATH -u CUDA_HOME -u LD_LIBRARY_PATH \
		.venv-$$name/bin/python tests/emulation/compiling.py || exit; done

gpu-report: .venv-report/ready
	.venv-report/bin/pip install --quiet --editable ".[cuda$(CUDA)]"
	.venv-report/bin/python benchmarks/gpu_report.py

# The device tests must import in that target's environment. CuPy is not needed to collect them.
test-report: .venv-report/ready
	cd benchmarks && ../.venv-report/bin/python -c "import gpu_report; gpu_report.collect()"

test-arm: .venv-demo/ready
	tools/test_arm.sh $(ARGS)

wheel: .venv-demo/ready
	.venv-demo/bin/pip install --quiet auditwheel patchelf
	rm -rf build/wheel
	.venv-demo/bin/pip wheel --quiet --no-deps --wheel-dir build/wheel .
	PATH="$(CURDIR)/.venv-demo/bin:$$PATH" auditwheel repair --wheel-dir dist build/wheel/*.whl

docs: .venv-slow/ready
	.venv-slow/bin/mkdocs build

lint: .venv-test/ready
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy
	tools/check_native_format.sh

bench: .venv-bench/ready
	for name in streams batches top_k soft speed loads adversary growth solvers dense training files groups history headline; do .venv-bench/bin/python benchmarks/$$name.py || exit; done

evidence: .venv-bench/ready
	for name in exactness honesty evidence; do .venv-bench/bin/python benchmarks/$$name.py || exit; done

notebooks: .venv-notebooks/ready
	.venv-notebooks/bin/python tools/run_notebooks.py notebooks/*.ipynb
	.venv-notebooks/bin/python tools/make_pictures.py

clean:
	rm -rf .venv-* build dist site
