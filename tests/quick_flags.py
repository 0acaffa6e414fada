"""Prints XLA_FLAGS that make the tests compile faster: those that this XLA knows."""

from lsketch.runtime.compiling import QUICK_OPTIONS, known_options

if __name__ == "__main__":
    options = known_options((*QUICK_OPTIONS, ("xla_cpu_parallel_codegen_split_count", 1)))
    options = options | {"xla_backend_optimization_level": 0}
    print(*(f"--{name}={str(value).lower()}" for name, value in options.items()))
