"""Gates and circuits for a fault-tolerant machine, where Toffolis and rotations are what costs."""
