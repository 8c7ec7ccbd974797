/* What client.c asks of a navigation. simple.c is one, and library.c another. */
#ifndef NAVIGATION_H
#define NAVIGATION_H

#include "filter.h"

enum { MAX_WAITING = 256 }; /* Fixes kept for the next cycle. */

typedef struct {
    int64_t time_ns;
    const char *name;
    int dof; /* 0 if the fix was not compared with the estimate. */
    Innovation innovation;
} Verdict;

typedef struct {
    const char *mode;
    bool solved;
    double state[6], covariance[21]; /* The lower triangle, by rows. */
    int64_t fix_sent_ns;             /* Of the newest fix used, or 0. */
    int verdict_count;
    Verdict verdicts[4 * MAX_WAITING];
} Outcome;

/* Begin, or forget the orbit. */
void navigation_start(void);

/* `outcome` comes with no verdicts and no fix used. */
void navigation_cycle(int64_t now_ns, const Fix *fixes, int count, Outcome *outcome);

#endif
