# The PostgreSQL major version: 15, 16, 17 or 18.
PG ?= 15
# A directory under examples/. With EXAMPLE= (empty), `make psql` loads only the extension.
EXAMPLE ?= tracevium
# The server that `make install` installs into.
PG_CONFIG ?= pg_config

export PG

.PHONY: help setup build test lint demo psql bench install package test-package surface baseline

help:
	@echo "make demo [EXAMPLE=name]     tour an example on a throwaway server"
	@echo "make psql [EXAMPLE=name]     open psql on an example, or with EXAMPLE= on no example"
	@echo "make test [T='area filter']  run all tests, or those of tests/area (lib for src/)"
	@echo "make lint                    check formatting and lints"
	@echo "make bench [ARGS=...]        benchmark a release build"
	@echo "make install PG_CONFIG=path  install a release build into your own server"
	@echo "make package                 write a .deb and a tarball into dist/"
	@echo "make test-package            install both, and a git clone, and run the quick start on each"
	@echo "make surface                 record additions to the public surface"
	@echo "make baseline                also record this version's install script, for the upgrade tests"
	@echo "make build                   rebuild the extension that make psql is using"
	@echo "make setup                   install what is missing, as the other targets do"
	@echo
	@echo "PG=16, 17 or 18 chooses another PostgreSQL than 15. For directories, see pgrx-config/common.sh."

setup:
	@pgrx-config/setup-toolchain
	@pgrx-config/setup-postgres

build:
	@pgrx-config/build debug

test:
	@pgrx-config/test $(T)

lint:
	@pgrx-config/lint

demo:
	@pgrx-config/demo tour '$(EXAMPLE)'

psql:
	@pgrx-config/demo psql '$(EXAMPLE)'

bench: benches/run.py
	@pgrx-config/with-cluster release python3 benches/run.py $(ARGS)

install:
	@pgrx-config/install '$(PG_CONFIG)'

package:
	@pgrx-config/package

test-package: package
	@pgrx-config/test-package

surface:
	@pgrx-config/baseline surface

baseline:
	@pgrx-config/baseline install
