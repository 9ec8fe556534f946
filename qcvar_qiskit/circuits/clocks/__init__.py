"""Circuits that read a phase from *clock* registers, after an inverse Fourier transform."""
