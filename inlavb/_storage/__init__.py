"""Saved fits. The format is described in docs/saving.md, and a release must read every earlier one."""
