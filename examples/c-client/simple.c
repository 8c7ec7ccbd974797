/* A navigation around filter.c: which fixes to use, and when to start again. */
#include "navigation.h"

enum {
    FIXES_TO_START = 3, /* So many that agree start the filter, */
    FIXES_TO_RESET = 30 /* and so many that agree, but not with the filter, replace it. */
};
static const int64_t MAX_AGE_NS = 600000000000, COAST_NS = 10000000000;

static Filter filter; /* At its newest fix, so that a late fix is as good as a prompt one. */
static Filter ahead;  /* The same, predicted to the cycle. */
static Filter rival;  /* Follows the fixes that `filter` does not take. */

void navigation_start(void) { filter.fixes = rival.fixes = 0; }

/* Decide what to do with a fix, and do it. Returns the verdict. */
static const char *judge(int64_t now_ns, const Fix *fix, Innovation *innovation, bool *used) {
    bool started = filter.fixes > 0;
    if (fix->time_ns > now_ns) return "future";
    if (!in_orbit(fix)) return "not_in_orbit";
    if (started && fix->time_ns == filter.time_ns) return "duplicate";
    if (now_ns - fix->time_ns > MAX_AGE_NS || (started && fix->time_ns < filter.time_ns))
        return "too_old";
    if (started && filter_update(&filter, fix, innovation)) {
        rival.fixes = 0;
        *used = true;
        return "accepted";
    }
    /* Either the fix is false or the filter is. Only more fixes can tell. */
    Innovation unused;
    if (!rival.fixes || (fix->time_ns > rival.time_ns && !filter_update(&rival, fix, &unused)))
        filter_start(&rival, fix);
    if (rival.fixes >= (started ? FIXES_TO_RESET : FIXES_TO_START)) {
        filter = rival;
        rival.fixes = 0;
        *used = true;
    }
    return !started ? "starting" : *used ? "reset" : "gated";
}

static const char *mode(int64_t now_ns) {
    if (!filter.fixes) return "initialising";
    if (rival.fixes >= FIXES_TO_START) return "degraded";
    return now_ns - filter.time_ns > COAST_NS ? "coasting" : "tracking";
}

void navigation_cycle(int64_t now_ns, const Fix *fixes, int count, Outcome *outcome) {
    for (const Fix *fix = fixes; fix < fixes + count; fix++) {
        Verdict *verdict = &outcome->verdicts[outcome->verdict_count++];
        bool used = false;
        *verdict = (Verdict){.time_ns = fix->time_ns, .innovation.nis = -1};
        verdict->name = judge(now_ns, fix, &verdict->innovation, &used);
        verdict->dof = verdict->innovation.nis >= 0 ? fix->size : 0;
        if (used) {
            ahead = filter;
            outcome->fix_sent_ns = fix->sent_ns;
        }
    }
    outcome->mode = mode(now_ns);
    outcome->solved = filter.fixes > 0;
    if (!outcome->solved) return;
    filter_predict(&ahead, now_ns);
    for (int i = 0, at = 0; i < 6; i++) {
        outcome->state[i] = ahead.x[i];
        for (int j = 0; j <= i; j++) outcome->covariance[at++] = ahead.P[i][j];
    }
}
