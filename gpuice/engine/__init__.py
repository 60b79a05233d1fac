"""Runs analyses: their interface, a frame on the device, tasks, blocks and checkpoint keys."""
