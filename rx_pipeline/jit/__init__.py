"""What the kernels are built with: compilation, structs and SIMD lanes."""
