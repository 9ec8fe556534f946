"""The ways in which circuits answer a measure's questions, one to a file."""
