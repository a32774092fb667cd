"""`scheduler=auto`."""
