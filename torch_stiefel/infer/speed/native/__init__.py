"""Compiling a recorded program, and whole trajectories on it, to plain C++ for the CPU.

In the order in which a program passes through them:

- `translation` turns each operator into `statements` over strided memory, by the tables in
  `pointwise`, `reductions`, `products`, `indexing`, `algebra` and `composites`.
- `fusion` joins statements into groups that share their loops, and `layout` arranges the memory.
- `schedule` orders a group's loops, and `kernels` writes its C++, on top of the `.hpp` files.
- `executable` lists the steps, `library` compiles the kernels, and `runner` calls `runtime.hpp`.

`target.Native` does all this for a density.
"""
