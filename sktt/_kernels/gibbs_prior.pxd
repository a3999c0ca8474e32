from libc.stdint cimport int32_t

from sktt._kernels.gibbs_state cimport Core, Workspace


cdef void draw_scales(Workspace *w, Core *core) noexcept nogil
cdef void draw_coupling(
    Workspace *w, Core *core, int32_t *option, const double *uniforms
) noexcept nogil
