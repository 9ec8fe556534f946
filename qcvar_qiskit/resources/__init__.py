"""What a run would take on a fault-tolerant machine."""
