"""Cholesky, solves and the selected inverse for several small matrices at once, one in each lane of a register.

A small factor's panels are too short to fill a register or to repay a call to BLAS, but every θ has the same ones.
Panels have the shape (sets, entries, LANES), and their diagonals hold reciprocals. The last set is filled up with
copies of the last matrix. No lane affects another, so a result does not depend on the rest of its batch.
"""
