"""Pure functions from a problem and multipliers to a proved number. See docs/bounds.md."""
