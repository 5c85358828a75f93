"""How code is compiled: caching, SIMD lanes, and objects that kernels read. It knows no physics."""
