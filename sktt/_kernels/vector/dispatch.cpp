// Built without vector flags: this runs before anything is known about the CPU.
#include "kernels.h"

extern const VectorPath sktt_portable, sktt_avx2, sktt_avx512;

const VectorPath *sktt_vector_path(int position) {
#ifdef SKTT_WITH_portable
    if (position-- == 0) return &sktt_portable;
#endif
#ifdef __x86_64__
    __builtin_cpu_init();
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return nullptr;
#endif
#ifdef SKTT_WITH_avx2
    if (position-- == 0) return &sktt_avx2;
#endif
#ifdef SKTT_WITH_avx512
    if (position == 0 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl") &&
        __builtin_cpu_supports("avx512dq"))
        return &sktt_avx512;
#endif
    return nullptr;
}
