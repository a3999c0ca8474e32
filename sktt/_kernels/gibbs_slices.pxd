from sktt._kernels.gibbs_state cimport Core, Workspace


cdef void advance(Workspace *w, const Core *core, bint forward) noexcept nogil
cdef void draw_slices(Workspace *w, const Core *core) noexcept nogil
