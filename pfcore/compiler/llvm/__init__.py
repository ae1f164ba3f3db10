"""Writing routines in LLVM's instructions, compiling them, and keeping their machine code."""
