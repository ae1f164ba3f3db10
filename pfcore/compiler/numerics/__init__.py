"""Mathematical functions and random variates in vectorised machine code."""
