/* The threads of one parallel loop; team.pyx says how they are used. */
#ifndef SKTT_TEAM_H
#define SKTT_TEAM_H

#include <stddef.h>

#define SKTT_MOST_THREADS 256

/* A thread's own run of tasks, on a cache line of its own. */
typedef struct {
    _Alignas(64) ptrdiff_t next;
    ptrdiff_t end;
    /* Whose run it is taking tasks from, as an offset from its own. */
    int helped;
    /* Its seconds on a core, and those that it was kept from one. */
    double busy, kept_off;
} Member;

typedef struct {
    int size, n_done;
    double start;
    Member members[SKTT_MOST_THREADS];
} Team;

#endif
