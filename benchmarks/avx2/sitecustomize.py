"""With this folder on PYTHONPATH, whatever LLVM compiles for this processor, in mpimst or a peer, stops at AVX2."""

import llvmlite.binding as llvm

_features = llvm.get_host_cpu_features()
_features.update({name: False for name in _features if name.startswith(("avx512", "avxvnni", "avx10", "evex"))})
llvm.get_host_cpu_features, llvm.get_host_cpu_name = lambda: _features, lambda: "znver3"
