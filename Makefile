# Each target makes its own virtual environment, with the versions in constraints.txt.
PYTHON ?= python3

.PHONY: demo test test-long seeds lint bench clean
.PRECIOUS: .venv-%/installed

EXTRAS_test := [test]
EXTRAS_lint := [all,lint]
EXTRAS_bench := [all,bench]

demo: .venv-demo/installed
	.venv-demo/bin/truephase demo

test: .venv-test/installed
	.venv-test/bin/python -m compileall -q src  # Once, and not in each process that a test starts.
	.venv-test/bin/pytest -m "not long" --numprocesses 3 --dist worksteal  # Three fill two cores: live tests wait.

test-long: .venv-test/installed
	.venv-test/bin/pytest -m long --numprocesses 2

seeds: .venv-test/installed  # The tracker's tests again, on ten other sets of seeds.
	status=0; for shift in 1 2 3 4 5 6 7 8 9 10; do \
		TRUEPHASE_SEED_SHIFT=$$shift .venv-test/bin/pytest -q --numprocesses 2 tests/tracking || status=1; \
	done; exit $$status

lint: .venv-lint/installed
	.venv-lint/bin/ruff check .
	.venv-lint/bin/ruff format --check .
	.venv-lint/bin/mypy
	.venv-lint/bin/lint-imports

bench: .venv-bench/installed
	.venv-bench/bin/python benchmarks/accuracy.py bound
	.venv-bench/bin/python benchmarks/rival.py
	.venv-bench/bin/python benchmarks/archives.py

clean:
	rm -rf .venv-demo .venv-test .venv-lint .venv-bench build dist

.venv-%/installed: pyproject.toml constraints.txt setup.py $(wildcard src/truephase/kernels/*)
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --constraint constraints.txt --editable '.$(EXTRAS_$*)'
	touch $@
