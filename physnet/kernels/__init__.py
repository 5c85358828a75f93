"""How code is compiled: caching, SIMD lanes, and objects that kernels can read. It knows no physics."""
