// Finds the vector paths that were built and that the present CPU can run.
//
// This file is compiled without flags for an instruction set, because it runs before anything is
// known about the CPU. ../meson.build defines SKTT_WITH_<name> for each path that it builds.
#include "kernels.h"

// Each is defined by one compilation of table.cpp.
extern const VectorPath sktt_portable;
extern const VectorPath sktt_avx2;
extern const VectorPath sktt_avx512;

namespace {

constexpr int MAX_PATHS = 3;

// These two ask for all extensions that ../meson.build lets the compiler use on the path.
#if defined(SKTT_WITH_avx2) || defined(SKTT_WITH_avx512)
bool cpu_runs_avx2() {
    __builtin_cpu_init();
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
}
#endif

#ifdef SKTT_WITH_avx512
bool cpu_runs_avx512() {
    return cpu_runs_avx2() && __builtin_cpu_supports("avx512f") &&
           __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512dq");
}
#endif

}  // namespace

const VectorPath *sktt_vector_path(int position) {
    const VectorPath *usable_paths[MAX_PATHS];  // The slowest comes first.
    int n_usable = 0;
#ifdef SKTT_WITH_portable
    usable_paths[n_usable++] = &sktt_portable;
#endif
#ifdef SKTT_WITH_avx2
    if (cpu_runs_avx2()) usable_paths[n_usable++] = &sktt_avx2;
#endif
#ifdef SKTT_WITH_avx512
    if (cpu_runs_avx512()) usable_paths[n_usable++] = &sktt_avx512;
#endif
    if (position < 0 || position >= n_usable) return nullptr;
    return usable_paths[position];
}
