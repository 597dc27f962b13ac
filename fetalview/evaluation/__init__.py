"""Chain scoring for one recording, sweeps and batches, with caches and worker processes."""
