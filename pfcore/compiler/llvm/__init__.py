"""Write routines in LLVM's instructions, compile them, and cache their machine code."""
