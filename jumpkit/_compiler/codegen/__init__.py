"""From expression graphs to machine code, through LLVM."""
