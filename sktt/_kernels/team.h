/* The state that the threads of one parallel loop share; team.pyx says how it is used.
 *
 * It is declared in C because Cython cannot align the fields of a struct.
 */
#ifndef SKTT_TEAM_H
#define SKTT_TEAM_H

#include <stddef.h>

/* The largest team. A `Team` lives on the stack and takes a cache line per possible member, so this
 * limit keeps it at 16 KiB. */
#define SKTT_MAX_THREADS 256

/* One thread of a team. Each member has a cache line to itself, so that threads which count through
 * their own tasks do not slow each other down. */
typedef struct {
    /* Its own tasks that nobody has claimed yet are next_task <= task < end_task. Any thread may
     * increment `next_task`, atomically. */
    _Alignas(64) ptrdiff_t next_task;
    ptrdiff_t end_task;
    /* The number of members, beginning with itself, that it has found to have no tasks left. It
     * takes its next task from the member that many places after itself. */
    int n_exhausted;
    /* The CPU time that it has spent on the loop. */
    double seconds_on_core;
    /* The rest of the time from the start of the loop until it was done: it was asleep, or another
     * program had its core. */
    double seconds_off_core;
} Member;

typedef struct {
    /* The number of threads that the loop may use. */
    int size;
    /* The number of threads that have run out of tasks. */
    int n_done;
    /* When the team was formed, in seconds on the monotonic clock. A team of one is not timed. */
    double start_time;
    Member members[SKTT_MAX_THREADS];
} Team;

#endif
