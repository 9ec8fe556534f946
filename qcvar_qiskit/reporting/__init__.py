"""Tables, plots, pages and progress. Results are only read here, never imported."""
