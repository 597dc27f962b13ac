"""Steps that remove the ECG from scalp EEG, check for residue, and analyse the cleaned EEG."""
