# Tools and build products live outside the checkout, so that every clone shares them.
export ROOST_CACHE ?= $(HOME)/.cache/roost
export CARGO_TARGET_DIR ?= $(ROOST_CACHE)/target
export ROCKSDB_LIB_DIR := $(ROOST_CACHE)/rocksdb/lib
export PATH := $(ROOST_CACHE)/redis/bin:$(ROOST_CACHE)/prometheus/bin:$(ROOST_CACHE)/s3/bin:$(ROOST_CACHE)/interpreters/bin:$(PATH):$(HOME)/.cargo/bin

TESTABLE := --locked --workspace --features failpoints

.PHONY: run build package test lint bench bench-isolation bench-workloads bench-operations chaos simulate differential fuzz fixtures setup-build setup-test

run: build
	target/release/roost serve

build: setup-build
	cargo build --locked --release --workspace --bin roost
	mkdir -p target/release
	install $(CARGO_TARGET_DIR)/release/roost target/release/roost.new
	mv target/release/roost.new target/release/roost

package: build
	scripts/setup patchelf
	scripts/package target/release/roost target/package

# The first step also builds the library that fault tests preload.
test: setup-test
	cargo build $(TESTABLE)
	cargo test $(TESTABLE)

# Clippy links nothing, so it is spared compiling libFuzzer.
lint: setup-test
	scripts/setup shellcheck
	cargo fmt --all --check
	cargo clippy $(TESTABLE) --all-targets -- -D warnings
	cargo fmt --manifest-path fuzz/Cargo.toml --check
	CUSTOM_LIBFUZZER_PATH=/unused/libfuzzer.a cargo clippy --locked --manifest-path fuzz/Cargo.toml \
	  --target-dir $(ROOST_CACHE)/fuzz-lint -- -D warnings
	$(ROOST_CACHE)/shellcheck/bin/shellcheck .ci/* deploy/zones scripts/*
	$(ROOST_CACHE)/clients/python/bin/ruff check --no-cache tests/clients
	$(ROOST_CACHE)/clients/python/bin/ruff format --no-cache --check tests/clients
	tests/clients/node_modules/.bin/eslint --config tests/clients/eslint.config.js tests/clients meta/console
	tests/clients/node_modules/.bin/prettier --print-width 110 --check meta/console tests/clients/console
	tests/clients/node_modules/.bin/tsc --project meta/console

# BENCH names the benchmarks to run; `make bench BENCH=--help` lists them.
bench: setup-build
	scripts/setup redis redis-8 peers
	cargo build --locked --release --workspace
	$(CARGO_TARGET_DIR)/release/roost-bench --peers $(ROOST_CACHE)/peers/bin \
	  --redis $(ROOST_CACHE)/redis-8/bin/redis-server $(BENCH)

# Each redraws its plots in docs/plots.
bench-isolation bench-workloads bench-operations:
	$(MAKE) bench BENCH="$(@:bench-%=%) $(BENCH)"

# CHAOS holds the runner's flags; `make chaos CHAOS=--help` lists them.
chaos: setup-build
	cargo build $(TESTABLE) --release
	$(CARGO_TARGET_DIR)/release/roost-chaos $(CHAOS)

# SIM holds the same runner's flags, such as --seeds 1-100 or --trace FILE.
simulate:
	$(MAKE) chaos CHAOS="--simulate $(SIM)"

# A million commands against real Redis. `make test` sends fifty thousand.
differential: setup-build
	scripts/setup redis
	DIFFERENTIAL_SEEDS=2000 cargo test $(TESTABLE) --test end_to_end differential -- --nocapture

# FUZZ names the targets, and FUZZ_SECONDS is for each. Findings go to fuzz/artifacts.
FUZZ ?= resp commands rdb
FUZZ_SECONDS ?= 600
fuzz:
	scripts/setup compilers
	cargo install cargo-fuzz --version 0.13.2 --locked --debug --root $(ROOST_CACHE)/fuzz
	for target in $(FUZZ); do \
	  mkdir -p fuzz/corpus/$$target && \
	  $(ROOST_CACHE)/fuzz/bin/cargo-fuzz run --sanitizer none --codegen-units 16 \
	    --target-dir $(ROOST_CACHE)/fuzz-target $$target fuzz/corpus/$$target fuzz/seeds/$$target -- \
	    -max_total_time=$(FUZZ_SECONDS) -timeout=60 -max_len=1024 -entropic_scale_per_exec_time=1 || exit; \
	done

# Writes the fixtures of the newest released formats, where they are missing. See docs/formats.md.
fixtures: setup-build
	cargo test $(TESTABLE) --test end_to_end -- --ignored make_fixtures

setup-build:
	scripts/setup compilers rocksdb

setup-test: setup-build
	scripts/setup redis redis-6 redis-8 valkey prometheus s3 chromium patchelf interpreters
	scripts/clients-env
