"""Case files. docs/cases.md has the format."""
