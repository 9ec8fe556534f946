"""The qcvar command."""
