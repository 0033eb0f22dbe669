name: Test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

# `npm test` installs and builds first. A test whose outside witness is not installed is skipped, with that reason.
jobs:
  hosted:
    name: ${{ matrix.os }}, Node.js ${{ matrix.node }}
    runs-on: ${{ matrix.os }}
    timeout-minutes: 20
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, ubuntu-24.04-arm, macos-latest, windows-latest]
        node: [20, 22, 24, 26]
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: actions/setup-node@v5
        with:
          node-version: ${{ matrix.node }}
          cache: npm
      - name: Install witnesses and peers
        if: runner.os == 'Linux'
        run: |
          sudo apt-get update
          sudo apt-get install -y --no-install-recommends iproute2 nftables strace postgresql redis-server nginx-light wrk
          # Ubuntu otherwise denies an ordinary user the network namespaces that some tests make.
          sudo sysctl -e kernel.apparmor_restrict_unprivileged_userns=0
      - run: npm test

  alpine:
    name: Alpine
    runs-on: ubuntu-latest
    timeout-minutes: 20
    container:
      image: node:24-alpine
      # For network namespaces and strace.
      options: --privileged
    steps:
      # BusyBox has programs of some of these names, without the flags that the tests use.
      - run: apk add --no-cache build-base linux-headers coreutils git iproute2 nftables python3 strace util-linux
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - run: git config --global --add safe.directory "$GITHUB_WORKSPACE"
      - run: npm test

  freebsd:
    name: FreeBSD
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: vmactions/freebsd-vm@v1
        with:
          release: '14'
          usesh: true
          copyback: false
          prepare: pkg install -y git npm python3
          run: |
            git config --global --add safe.directory "$PWD"
            npm test
