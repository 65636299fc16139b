# Every target sets up what it needs in .venv, without root. PYTHON=... picks the interpreter.
BIN := .venv/bin
PIP := $(BIN)/python -m pip --quiet --disable-pip-version-check
BUILD_INPUTS := pyproject.toml setup.py $(shell find ncbroadcast -name '*.[ch]')
# Most tests wait on sockets and timers, so there are more workers than a small machine has cores.
WORKERS ?= 3
# The tests start hundreds of processes, and without byte code each takes three times as long.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: help demo test lint dist install setup clean
.NOTPARALLEL:

help:
	@echo 'make demo     send a file to lossy receivers on loopback; ARGS="--receivers 8"'
	@echo 'make test     run the tests; ARGS="tests/coding -x"'
	@echo 'make lint     check style, types and the import direction'
	@echo 'make dist     build the sdist and the wheel into dist/'
	@echo 'make install  only put ncb, ncb-send and ncb-recv in $(BIN)'
	@echo 'make setup    only fetch what test and lint need, so that they run offline'
	@echo 'make clean    remove .venv and all that was built'

demo: install
	$(BIN)/ncb demo $(ARGS)

test: .venv/.test .venv/.wheels
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/pytest --numprocesses $(WORKERS) --dist worksteal $(ARGS)

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

dist: .venv/.test
	$(BIN)/python -m build

install: .venv/.built

setup: .venv/.test .venv/.wheels .venv/.lint

clean:
	rm -rf .venv build dist deploy/wheels *.egg-info
	find ncbroadcast -name '*.so' -delete

.venv/.created:
	@PYTHON="$(PYTHON)" sh deploy/make-venv.sh .venv
	@touch $@

# Old modules go first: the extensions are optional, so a failed compile would leave them in use.
.venv/.built: $(BUILD_INPUTS) .venv/.created
	@echo 'Installing ncbroadcast into .venv'
	@find ncbroadcast -name '*.so' -delete
	$(PIP) install --no-compile --editable .
	@$(BIN)/python -c 'import ncb_send.main, ncb_recv.main'  # leaves the byte code that they start from
	@touch $@

.venv/.test .venv/.lint: .venv/.%: pyproject.toml | .venv/.built
	@$(BIN)/python deploy/requirements.py $* > $@.txt
	$(PIP) install --no-compile --requirement $@.txt
	@touch $@

# The packaging test installs from these, so that no test needs the network.
.venv/.wheels: pyproject.toml | .venv/.built
	@$(BIN)/python deploy/requirements.py > $@.txt
	$(PIP) download --dest .venv/wheels --requirement $@.txt
	@touch $@
