PYTHON ?= python3
PIP = -m pip install --quiet --disable-pip-version-check

.PHONY: demo test lint

demo: .venv-demo/ready
	.venv-demo/bin/blacklight demo

test: .venv/ready
	.venv/bin/python -m pytest --numprocesses 2 --dist loadfile $(TESTS)

lint: .venv/ready
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy --strict blacklight featurizers domains

.venv-demo/ready: pyproject.toml
	$(PYTHON) -m venv .venv-demo
	.venv-demo/bin/python $(PIP) --editable '.[demo]'
	touch $@

# torch goes first, so that nothing else chooses its version. The last step compiles the kernels once.
.venv/ready: pyproject.toml
	$(PYTHON) -m venv .venv
	.venv/bin/python $(PIP) --upgrade pip
	.venv/bin/python $(PIP) torch==2.13.0
	.venv/bin/python $(PIP) --editable '.[dev]'
	.venv/bin/python -c 'from blacklight import Detector; Detector("image"), Detector("text")'
	touch $@
