"""The real core and policies on virtual time. docs/simulate.md has what it leaves out."""
