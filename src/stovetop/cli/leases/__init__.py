"""The commands that claim, use and release leases."""
