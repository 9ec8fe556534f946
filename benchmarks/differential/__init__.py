"""Random models at every entry point, against a simulation that shares no code with the package."""
