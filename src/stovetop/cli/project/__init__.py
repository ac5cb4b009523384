"""The commands that set up a project and check its machine."""
