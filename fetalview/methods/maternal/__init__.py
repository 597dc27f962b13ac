"""Steps that detect the maternal beats and subtract one heart's ECG from the leads."""
