"""The GUI, with one subpackage per feature. The only package that imports Qt."""
