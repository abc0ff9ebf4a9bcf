"""`python -m jaxsumrate` is the `jaxsumrate` command."""

from jaxsumrate.cli import main

raise SystemExit(main())
