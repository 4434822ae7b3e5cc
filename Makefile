BUILD_PACKAGES = clang gcc libc6-dev iproute2
TEST_PACKAGES = babeld bird2 chromium curl dnsmasq-base dpkg-dev ethtool frr graphviz iperf3 iputils-arping iputils-ping \
	man-db ndisc6 nftables openssl procps strace systemd traceroute tshark udhcpc
GUEST_PACKAGES = dpkg-dev e2fsprogs mmdebstrap
TARGET = $(or $(CARGO_TARGET_DIR),target)

# Cargo builds as you, and runs what it has built as root.
ifneq ($(shell id -u),0)
AS_ROOT = --config 'target."cfg(unix)".runner = "sudo --preserve-env=RBRIDGE_TEST_DATA,RBRIDGE_RELEASED"'
SUDO = sudo
endif

.PHONY: bench build check compare-batman deb demo fuzz lint packages soak test test-guests test-guests-subset guest-programs guest-6.1 guest-6.12

build: packages
	cargo build --locked --release

deb: build
	@scripts/install-packages dpkg-dev
	packaging/build-deb $(TARGET)/release/rbridge $(TARGET)

demo: packages
	cargo run --locked --release $(AS_ROOT) -- demo

bench: packages
	@scripts/install-packages babeld bird2 frr iperf3 nftables
	cargo run --locked --release $(AS_ROOT) -- bench

# Every test program by name, apart from the soak and those that run in a guest.
PROGRAMS = $(filter-out soak batman devices service,$(sort $(notdir \
	$(basename $(wildcard tests/*.rs */tests/*.rs)) \
	$(patsubst %/main.rs,%,$(wildcard tests/*/main.rs */tests/*/main.rs)))))
# The programs whose tests all need root, and parts of the names of the other tests that do.
ROOT_PROGRAMS = bench e2e routers scale
ROOT_TESTS = cables:: differential:: lookup:: tester:: dropping_it_frees_the_port only_the_offloads_that_were_on \
	the_benchmarks_reports
LIGHT_RUNS = $(addprefix run-,$(filter-out $(ROOT_PROGRAMS),$(PROGRAMS))) run-unit run-doc
CARGO_TEST = cargo test --locked --workspace --no-fail-fast
IN_PARALLEL = --no-print-directory --keep-going --output-sync

# A run of the tests as root leaves scratch files that another user cannot overwrite.
check: lint
	@$(CARGO_TEST) --no-run --quiet
	@find $(TARGET)/tmp -maxdepth 1 -type f ! -user $$(id -u) -delete
	@$(MAKE) $(IN_PARALLEL) -j3 $(LIGHT_RUNS) AS_ROOT= TEST_FLAGS='$(addprefix --skip ,$(ROOT_TESTS))'

# The programs bench and scale mostly wait, so the others run beside them. The end-to-end tests
# count lost frames, so they have the machine to themselves, and they run even after a failure.
test: packages
	@scripts/install-packages $(TEST_PACKAGES)
	@$(CARGO_TEST) --no-run --quiet
	@export RBRIDGE_RELEASED; RBRIDGE_RELEASED=$$(scripts/build-released $(TARGET)) || exit; \
	$(MAKE) $(IN_PARALLEL) -j4 run-bench run-scale run-routers $(LIGHT_RUNS); status=$$?; \
	$(MAKE) --no-print-directory run-e2e && exit $$status

# Most tests wait on the network, so more of them run at once than there may be cores.
TEST_FLAGS = --test-threads=8
$(LIGHT_RUNS): PRIORITY = nice
run-unit: SELECT = --lib --bins
run-doc: SELECT = --doc
SELECT = --test $*

run-%:
	@$(PRIORITY) $(CARGO_TEST) $(SELECT) $(AS_ROOT) -- $(TEST_FLAGS)

# GUEST_TESTS is a part of the names of the tests to run. Each guest needs one core.
test-guests: guest-programs
	@$(MAKE) -j2 -k guest-6.1 guest-6.12 GUEST_FLAGS='--include-ignored $(GUEST_TESTS)'

test-guests-subset: guest-programs
	@$(MAKE) -j2 -k guest-6.1 guest-6.12

# Cargo's runner boots this kernel once for each test program.
guest-6.1 guest-6.12: guest-%:
	@cargo test --locked --workspace --no-fail-fast --test devices --test service \
		--config 'target."cfg(unix)".runner = "$(SUDO) $(TARGET)/debug/rbridge-guest $*"' \
		-- --test-threads=1 --color never $(GUEST_FLAGS)

guest-programs: packages
	@scripts/install-packages $(GUEST_PACKAGES)
	cargo test --locked --workspace --no-run --test devices --test service
	cargo build --locked --package rbridge-guest
	packaging/build-deb $(TARGET)/debug/rbridge $(TARGET)/debug

# COMPARE has the comparison's flags. It measures a release build, or the file that RBRIDGE_BINARY names.
# The guest can read only the checkout and the folder of its program, so the file is copied there.
compare-batman: packages $(if $(RBRIDGE_BINARY),,build)
	@scripts/install-packages $(GUEST_PACKAGES)
	cargo build --locked --package rbridge-guest
	cp $(or $(RBRIDGE_BINARY),$(TARGET)/release/rbridge) $(TARGET)/debug/rbridge-measured
	cargo test --locked --workspace --test batman \
		--config 'target."cfg(unix)".runner = "$(SUDO) $(TARGET)/debug/rbridge-guest 6.12"' \
		-- --binary $(abspath $(TARGET)/debug/rbridge-measured) $(COMPARE)

# FUZZ is the seconds for each target, and then any targets' names.
fuzz: packages
	scripts/fuzz $(FUZZ)

soak: packages
	@scripts/install-packages $(TEST_PACKAGES)
	cargo test --locked --test soak $(AS_ROOT) -- $(SOAK)

lint: packages
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets -- -D warnings
	cargo clippy --locked --test soak --test batman --test devices --test service -- -D warnings

packages:
	@scripts/install-packages $(BUILD_PACKAGES)
