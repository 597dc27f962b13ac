"""Code shared by the steps of several subpackages."""
