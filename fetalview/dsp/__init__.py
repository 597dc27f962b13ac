"""DSP primitives on arrays: filters, wavelets, peaks, sliding statistics, beat windows, gaps."""
