"""Starts the hub and its peers on loopback, and talks to them."""
