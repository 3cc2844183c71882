BIN := node_modules/.bin
ADDON := native-deps/build/Release/jcfs.node
SOURCES := $(shell find src -name '*.ts')
SEEDS ?= 5000
MERGES ?= 10000
KILLS ?= 100
CUTS ?= 100
MINUTES ?= 30
FAILOVERS ?= 100
FIDS ?= 1000000
GUEST_FILES ?= 70000

.PHONY: build setup install test test-setup test-packages lint typecheck format demo demo-group release test-release soak bench bench-short clean

build: dist/.built $(ADDON)

setup:
	native-deps/install-system-packages run
	$(MAKE) build

install: setup
	npm link --ignore-scripts

node_modules/.installed: package-lock.json
	JOBS=max npm ci
	touch $@

dist/.built: node_modules/.installed tsconfig.json $(SOURCES)
	rm -rf dist
	npm run --silent build
	touch $@

$(ADDON): node_modules/.installed native-deps/binding.gyp $(wildcard native-deps/*.[ch])
	cd native-deps && npm exec --no -c 'node-gyp rebuild --loglevel=error'

test: test-setup
	$(BIN)/tap

test-setup:
	native-deps/install-system-packages run
	$(MAKE) --jobs=3 test-packages build node_modules/.tap-built

# Without this, tap's first run loads the plugins that .taprc turns off, which costs each file some seconds.
node_modules/.tap-built: node_modules/.installed .taprc
	$(BIN)/tap build
	touch $@

test-packages:
	native-deps/install-system-packages test

lint: build
	$(BIN)/eslint .
	$(BIN)/depcruise --output-type err-long src
	$(BIN)/prettier --check --log-level warn src test native-deps/release *.js .*.js

typecheck: node_modules/.installed
	$(BIN)/tsc --noEmit

format: node_modules/.installed
	$(BIN)/prettier --write --log-level warn src test native-deps/release *.js .*.js

demo: setup
	test/demo.sh

demo-group: setup
	native-deps/install-system-packages group
	test/demo-group.sh

release: build
	native-deps/install-system-packages run release
	node native-deps/release/main.js

test-release: release
	native-deps/install-system-packages test release-test
	node test/release/installs.js
	node test/release/arm64.js

soak: build
	native-deps/install-system-packages run test
	ALL_FAULTS=1 $(BIN)/tap test/simulation/planted-faults.test.js
	node test/simulation/soak.js $(SEEDS)
	ALL_FAULTS=1 $(BIN)/tap test/simulation/group/simulation.test.js
	node test/simulation/group/soak.js $$(($(SEEDS) / 2))
	node test/simulation/scoped-soak.js $$(($(SEEDS) / 5))
	node test/vfs/strict/failovers.js $$(($(SEEDS) / 10))
	node test/model/soak.js $(MERGES)
	node test/kills/soak.js $(KILLS)
	node test/power/soak.js $(CUTS)
	node test/chaos/soak.js $(MINUTES)
	node test/group/chaos/soak.js $(FAILOVERS)
	$(MAKE) test-release
	node test/v9fs/fids-soak.js $(FIDS)
	native-deps/install-system-packages guest
	node test/v9fs/soak.js $(GUEST_FILES)

bench bench-short: build
	native-deps/install-system-packages run bench
	node test/bench/main.js $(if $(filter bench-short,$@),--short)

clean:
	rm -rf dist native-deps/build release .tap
