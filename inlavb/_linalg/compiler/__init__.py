"""Translates kernels, which are plain loops over arrays, from their source to LLVM. docs/kernels.md has the rules."""
