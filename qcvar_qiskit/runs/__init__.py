"""What surrounds a run: its settings, its journal, resuming, dry runs and workers."""
