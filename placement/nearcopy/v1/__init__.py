"""The stubs generated from proto/ by `make stubs`."""
