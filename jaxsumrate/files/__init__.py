"""Reading a user's network from a file, and writing results. docs/files.md has the rules."""
