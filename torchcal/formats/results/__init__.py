"""What torchcal saves. Every format has a version."""
