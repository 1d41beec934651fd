"""The distributed mesh underneath a `Domain`, as arrays."""
