# The shell expands the path, so that it may hold spaces. mpiexec must be the environment's own.
IN_VENV = env PATH="$$PWD/.venv/bin:$$PATH"
ONE_THREAD = OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

.PHONY: help install demo test validate lint docs paper demos bench check-package docker-check

help: ## List these targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "make %-15s%s\n", $$1, $$2 }' Makefile

install: ## Set up .venv with tested versions; PYTHON=... chooses the interpreter
	@bash tools/install.sh

demo: install ## Solve a bundled 2D case into results/demo
	@$(IN_VENV) fevms run fevms/case/examples/advection-2d.toml --out results/demo

test: install ## Run the tests, those on 2 and 3 ranks included
	$(IN_VENV) pytest -n 2

validate: install ## Run the long validations, which the tests leave out
	$(IN_VENV) pytest -n 2 -m slow

lint: install ## Check style with ruff and types with mypy
	$(IN_VENV) ruff check .
	$(IN_VENV) ruff format --check .
	$(IN_VENV) mypy fevms

docs: ## Build the manual into site/, running the tutorial; a broken link fails
	@EXTRAS=dev,docs bash tools/install.sh
	rm -rf site build/docs
	$(IN_VENV) $(ONE_THREAD) sphinx-build --quiet --fail-on-warning --doctree-dir build/docs/doctrees docs build/docs/html
	mv build/docs/html site
	@echo "Open site/index.html"

paper: install ## Draw the paper's figures into results/paper
	@$(IN_VENV) python tools/run_demos.py results/paper

demos: install ## Run every demo into results/demos, the long ones too; DEMOS="..." chooses some
	@$(IN_VENV) python tools/run_demos.py results/demos $(or $(DEMOS),all)

bench: install ## Print the performance tables
	$(IN_VENV) $(ONE_THREAD) python benchmarks/command_line.py
	$(IN_VENV) $(ONE_THREAD) python benchmarks/green.py
	$(IN_VENV) $(ONE_THREAD) python benchmarks/messages.py
	$(IN_VENV) $(ONE_THREAD) python benchmarks/closure.py

check-package: install ## Install a built wheel and a git URL elsewhere, and run a case with each
	bash tools/check_package.sh

docker-check: install ## Lint the Dockerfile, then build and run it with buildah (as root)
	bash docker/check.sh
