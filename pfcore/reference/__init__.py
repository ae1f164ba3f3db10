"""What the particle estimates are measured against. Arrays in, arrays out."""
