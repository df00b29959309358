"""The read-only status page of a running controller."""
