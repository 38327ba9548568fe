PYTHON ?= $(shell command -v python3.11 || command -v python3)
DEV := .venv
DEMO := .venv-demo
OLD := .cache/sqlalchemy-2.0

.PHONY: demo test test-2.0 side-by-side lint generate compliance chaos bench

demo: $(DEMO)/.installed
	$(DEMO)/bin/python -m examples.demo

test: $(DEV)/.installed
	$(DEV)/bin/python -m pytest -q -n 2 --dist worksteal $(ARGS)

# The tests again, with the latest SQLAlchemy 2.0 in front of the installed 2.1.
test-2.0: $(DEV)/.installed $(OLD)/.installed
	PYTHONPATH=$(abspath $(OLD)) $(DEV)/bin/python -c "import sqlalchemy as s; assert s.__version__ < '2.1'"
	PYTHONPATH=$(abspath $(OLD)) $(DEV)/bin/python -m pytest -q -n 2 --dist worksteal $(ARGS)

# Many more random programs than `make test` runs. Set ASYNCDB_TEST_SEED to get others.
side-by-side: $(DEV)/.installed
	ASYNCDB_TEST_EFFORT=$${ASYNCDB_TEST_EFFORT:-30} \
		$(DEV)/bin/python -m pytest -q -n 2 --dist worksteal tests/side_by_side $(ARGS)

lint: $(DEV)/.installed
	$(DEV)/bin/ruff check .
	$(DEV)/bin/ruff format --check .
	$(DEV)/bin/mypy
	$(DEV)/bin/lint-imports --no-cache
	$(DEV)/bin/python tools/generate.py --check

generate: $(DEV)/.installed
	$(DEV)/bin/python tools/generate.py

compliance: $(DEV)/.installed
	$(DEV)/bin/python -m tests.compliance $(ARGS)

chaos: $(DEV)/.installed
	$(DEV)/bin/python -m tests.chaos $(ARGS)

bench: $(DEV)/.installed
	$(DEV)/bin/python -m benchmarks $(ARGS)

$(DEV)/.installed: EXTRAS := test,lint
$(DEMO)/.installed: EXTRAS := demo
$(DEV)/.installed $(DEMO)/.installed: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check --editable '.[$(EXTRAS)]'
	touch $@

$(OLD)/.installed: $(DEV)/.installed
	$(DEV)/bin/python -m pip install --quiet --disable-pip-version-check --upgrade --no-deps \
		--target $(OLD) 'sqlalchemy>=2.0,<2.1'
	touch $@
