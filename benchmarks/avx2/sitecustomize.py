"""With this folder on PYTHONPATH, whatever LLVM compiles for this processor, in mpimst or a peer, stops at AVX2."""

import llvmlite.binding as llvm

_features = llvm.get_host_cpu_features()
_features.update({name: False for name in _features if name.startswith(("avx512", "avxvnni", "avx10", "evex"))})
llvm.get_host_cpu_features = lambda: _features
llvm.get_host_cpu_name = lambda: "znver3"  # a processor with AVX2 and no AVX-512
