# make demo      race the paper's schedules, restore a photograph, and leave the pictures in demo/
# make quick     ruff, mypy and the tests that are not marked slow: about a minute, between commits
# make test      ruff, mypy and all the tests
# make bench     the benchmarks and their report; SAVE=name keeps a run, COMPARE=name compares with one
# make sanitize  the kernel tests, with Numba's bounds checks and under AddressSanitizer
# make slurm     the manual's cluster examples, under a private Slurm of one node; needs root
# make windows   the tests on a wheel for Windows, under Wine; and its results beside this machine's
# make arm       the same for aarch64 under QEMU, with the quick tests of the kernels
# make clang     the tests on a wheel that Clang has built
# make oldest    the quick tests on the lower bounds of pyproject.toml
# make newest    the quick tests on the newest Python that Numba supports, and the newest packages
# make docs      the manual as a site, in build/site; a broken link fails it
# make figures   race the paper's schedules for docs/performance.md, and redraw docs/images/
#
# Each target first installs what it needs in .venv. With VENV=folder it uses that environment as
# it is, and installs nothing. ARGS are passed on to pytest. From windows to newest, each has an
# environment of its own as well (see .ci/test-on), and ARGS replace its choice of tests.

PYTHON ?= python3
VENV ?= .venv
RUN = $(VENV)/bin/python
BENCH_JSON ?= build/bench.json
export NEWEST_PYTHON ?= 3.15

SOURCES = pyproject.toml setup.py $(shell find fastflex/_kernels -name '*.pyx' -o -name '*.h')
extra = $(if $(filter file,$(origin VENV)),.venv/installed-$(1))

.PHONY: demo quick test lint bench sanitize slurm windows arm clang oldest newest docs figures
.NOTPARALLEL:

demo: $(call extra,plot)
	$(RUN) -m fastflex compare -o demo
	$(RUN) examples/shaken_photograph.py demo/deblur.png

quick: lint
	$(RUN) -m pytest -m "not slow" $(ARGS)

test: lint
	$(RUN) -m pytest $(ARGS)

lint: $(call extra,test)
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy

# A missed limit fails the target, but only after the report has shown it.
bench: $(call extra,bench)
	mkdir -p $(dir $(BENCH_JSON))
	rm -f $(BENCH_JSON)
	$(RUN) -m pytest bench --benchmark-json=$(BENCH_JSON) $(if $(SAVE),--benchmark-save=$(SAVE)) \
		$(if $(COMPARE),'--benchmark-compare=*_$(COMPARE)') $(ARGS); \
	status=$$?; $(RUN) bench/report.py $(BENCH_JSON) && exit $$status

sanitize: $(call extra,test)
	.ci/sanitize $(RUN) $(ARGS)

slurm: $(call extra,slurm)
	.ci/slurm $(RUN) $(ARGS)

arm: ARGS = tests/kernels -m "not slow"
oldest newest: ARGS = -m "not slow"
windows arm: $(call extra,plot)
windows arm clang oldest newest:
	.ci/test-on $@ $(RUN) $(ARGS)

docs: $(call extra,docs)
	PATH="$(abspath $(VENV))/bin:$$PATH" \
		$(RUN) -m sphinx --fail-on-warning --fresh-env --quiet --conf-dir docs . build/site

figures: $(call extra,test)
	$(RUN) docs/refresh.py $(ARGS)

.venv/installed-%: $(SOURCES)
	test -x .venv/bin/pip || $(PYTHON) -m venv .venv
	$(RUN) -m pip install --quiet --disable-pip-version-check --editable '.[$*]'
	touch $@
