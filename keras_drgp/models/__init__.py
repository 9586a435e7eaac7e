"""What users fit, run, save and export."""
