name: test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    name: Python ${{ matrix.python }}, ${{ matrix.name }} JAX
    runs-on: ubuntu-latest
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        include:
          # The oldest are the lower limits in pyproject.toml.
          - { name: oldest, python: "3.11", pins: "jax==0.10.2 jaxlib==0.10.2" }
          - { name: newest, python: "3.13", pins: "" }
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
      - run: make test PINS="${{ matrix.pins }}"
