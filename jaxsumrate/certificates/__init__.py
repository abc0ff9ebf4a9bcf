"""Upper bounds on the global optimum. docs/bounds.md derives them."""
