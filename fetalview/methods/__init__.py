"""Processing steps: one method per module, in subpackages by purpose."""
